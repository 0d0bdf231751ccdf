"""The readers and writers of a scenario's `viewing` and `planning` blocks."""

from typing import Any, Literal

from pydantic import Field

from telcocdn.errors import InputError
from telcocdn.formats.io.schema import Block, Fraction, Name, PositiveTime, Rate, Time, validate
from telcocdn.formats.scenario.access import access_document, read_access
from telcocdn.model.loads import SLACK
from telcocdn.model.scenario import Mix, Planning, QoeWeights, Viewing
from telcocdn.model.units import RATE, TIME
from telcocdn.model.variation import DAY_S, WEEK_S

MAX_DAYS = 400


class _Mix(Block):
    early: Fraction = 0
    drop_out: Fraction = 0
    steady: Fraction = 0


class _Qoe(Block):
    switching: float = Field(default=QoeWeights().switching, ge=0, le=1e6)
    stall: Rate | None = None
    startup: Rate | None = None


class _Viewing(Block):
    start: Time = Viewing.start_s
    duration: PositiveTime = Viewing.duration_s
    watch: PositiveTime | None = None
    mix: _Mix | None = None
    buffer: PositiveTime = Viewing.buffer_s
    abr: Name = "fixed"
    caches: Literal["warm", "cold"] = "warm"
    access: Any = None
    qoe: _Qoe = _Qoe()
    model: Literal["auto", "flows"] = "auto"


class _Planning(Block):
    period: Time = Field(default=Planning.period_s, ge=1)
    demand: Literal["expected", "perfect", "forecast", "weekly"] = "expected"
    history: PositiveTime = Planning.history_s


def read_viewing(data: object) -> Viewing:
    block = validate(_Viewing, data, "viewing")
    mix = Mix(block.mix.early, block.mix.drop_out, block.mix.steady) if block.mix else None
    if mix and block.watch:
        raise InputError("viewing: `watch` and `mix` both say how long viewers stay; keep one")
    if mix and abs(sum(mix) - 1) > SLACK:
        raise InputError(f"viewing.mix: the shares add up to {sum(mix):g}, and must add up to 1")
    if block.start + block.duration > MAX_DAYS * DAY_S:
        raise InputError(f"viewing.duration: ends past the limit of {MAX_DAYS} days")
    return Viewing(
        start_s=block.start,
        duration_s=block.duration,
        watch_s=block.watch or Viewing.watch_s,
        mix=mix,
        buffer_s=block.buffer,
        abr=block.abr,
        caches=block.caches,
        access=read_access(block.access),
        qoe=QoeWeights(block.qoe.switching, block.qoe.stall, block.qoe.startup),
        model=block.model,
    )


def read_planning(data: object) -> Planning:
    block = validate(_Planning, data, "planning")
    if block.history > MAX_DAYS * DAY_S:
        raise InputError(f"planning.history: past the limit of {MAX_DAYS} days")
    if block.demand == "weekly" and block.period > WEEK_S:
        raise InputError("planning.period: a weekly forecast reaches 7 d ahead at most")
    return Planning(block.period, block.demand, block.history)


def viewing_document(viewing: Viewing) -> dict[str, Any]:
    return {
        "start": TIME.exact(viewing.start_s),
        "duration": TIME.exact(viewing.duration_s),
        **(
            {"mix": viewing.mix._asdict()}
            if viewing.mix
            else {"watch": TIME.exact(viewing.watch_s)}
        ),
        "buffer": TIME.exact(viewing.buffer_s),
        "abr": viewing.abr,
        "caches": viewing.caches,
        **({"access": access_document(viewing.access)} if viewing.access else {}),
        **({"qoe": _qoe_document(viewing.qoe)} if viewing.qoe != QoeWeights() else {}),
        **({"model": viewing.model} if viewing.model != Viewing.model else {}),
    }


def _qoe_document(weights: QoeWeights) -> dict[str, Any]:
    rates = {"stall": weights.stall_bps, "startup": weights.startup_bps}
    given = {key: RATE.exact(rate) for key, rate in rates.items() if rate is not None}
    return {"switching": weights.switching, **given}


def planning_document(planning: Planning) -> dict[str, Any]:
    return {
        "period": TIME.exact(planning.period_s),
        "demand": planning.demand,
        "history": TIME.exact(planning.history_s),
    }
