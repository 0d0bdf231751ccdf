"""The schema, reader and writer of results.json, the output of a simulation or an emulation."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import check_unique, check_version, validate
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from telcocdn.metrics.causes import CAUSES
from telcocdn.metrics.viewers import SPREAD_RANKS
from telcocdn.model.delivery import SOURCES
from telcocdn.model.scenario import Scenario

RESULTS_VERSION = 1
RESULTS_FILE = "results.json"

Run = dict[str, Any]

_Amount = Annotated[float, Field(ge=0)]
_Sources = Annotated[dict[Literal[SOURCES], _Amount], Field(min_length=len(SOURCES))]  # type: ignore[valid-type]
_Causes = Annotated[dict[Literal[CAUSES], _Amount], Field(min_length=len(CAUSES))]  # type: ignore[valid-type]
_Spread = Annotated[dict[Literal[*SPREAD_RANKS], _Amount], Field(min_length=len(SPREAD_RANKS))]  # type: ignore[valid-type]


class _Part(BaseModel):
    """Only what the tables and the report rely on is checked; the rest is kept as it is."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Settled(_Part):
    start_s: _Amount
    interdomain_bytes: _Amount
    fill_bytes: _Amount
    isp_bytes: _Amount
    delivered_bytes: _Amount
    bytes_by_source: _Sources
    startup_s: _Spread | None


class _Metrics(_Part):
    interdomain_bytes: _Amount
    fill_bytes: _Amount
    floor_bytes: _Amount = 0
    migration_bytes: _Amount = 0
    isp_bps: _Amount = 0
    isp_bytes: _Amount = 0
    ingress_bps: _Amount = 0
    ingress_p95_bps: _Amount = 0
    origin_bytes_by_cause: _Causes = Field(default_factory=dict)
    settled: _Settled = Field(default_factory=_Settled.model_construct)
    max_peak_bps: _Amount = 0
    mean_peak_bps: _Amount = 0
    unfairness: _Amount = 0
    isp_max_peak_bps: _Amount = 0
    isp_mean_peak_bps: _Amount = 0
    isp_unfairness: _Amount = 0
    ingress_max_peak_bps: _Amount = 0
    ingress_utilization: _Amount = 0
    isp_background_bytes: _Amount = 0
    ingress_background_bytes: _Amount = 0
    qoe: float | None = None
    qoe_bitrate: _Amount | None = None
    qoe_switching: _Amount | None = None
    qoe_stalls: _Amount | None = None
    qoe_startup: _Amount | None = None
    span_s: _Amount = 0
    watched_s: _Amount = 0
    stalled_s: _Amount = 0
    stalled_share: _Amount | None = None
    live_bitrate_bps: _Amount | None = None
    live_stalled_share: _Amount | None = None
    unstarted_sessions: int = 0
    forecast_accuracy: _Amount | None = None
    delivered_bytes: _Amount
    bytes_by_source: _Sources
    mlu: _Amount
    buffer_segments: _Amount | None
    bitrate_bps: _Amount | None
    transcode_latency_s: _Spread | None
    startup_s: _Spread | None
    stalls: int
    fallbacks: int


class _Link(_Part):
    tail: str = Field(alias="from")
    to: str
    bytes: _Amount
    background_bytes: _Amount = 0
    live_bytes: _Amount = 0
    utilization: _Amount
    peak_bps: _Amount


class _Series(_Part):
    interval_s: Annotated[float, Field(gt=0)]
    interdomain_bps: list[_Amount]
    buffer_segments: list[float | None]


class _Tenant(_Part):
    tenant: str
    lease_bytes: _Amount
    held_bytes: _Amount
    delivered_bytes: _Amount
    local_bytes: _Amount
    peer_bytes: _Amount
    transcoded_bytes: _Amount
    origin_bytes: _Amount


class _Channel(_Part):
    channel: str
    sessions: int
    watched_s: _Amount
    stalled_s: _Amount
    bitrate_bps: _Amount | None
    delivered_bytes: _Amount
    interdomain_bytes: _Amount
    origin_copies: _Amount | None


class _Trace(_Part):
    requests: int
    left_out: dict[str, int]


class _Weights(_Part):
    switching: _Amount
    stall_bps: _Amount
    startup_bps: _Amount


class _Run(_Part):
    planner: str
    model: Literal["replay", "flows"] = "replay"
    session_step: Annotated[int, Field(ge=1)] = 1
    qoe_weights: _Weights = Field(default_factory=_Weights.model_construct)
    distributions: dict[str, list[float]] = {}
    metrics: _Metrics
    links: list[_Link]
    plans: list[dict[str, float]]
    tenants: list[_Tenant] = []
    channels: list[_Channel] = []
    trace: _Trace | None = None
    series: _Series


class _Testbed(_Part):
    scale: dict[str, _Amount]


class _Results(_Part):
    runs: Annotated[list[_Run], Field(min_length=1)]
    testbed: _Testbed | None = None
    scenario: dict[str, Any]


def run_context(scenario: Scenario, testbed: object) -> dict[str, Any]:
    return {
        "mode": "emulation" if testbed else "simulation",
        "planning_demand": scenario.planning.demand,
        "seed": scenario.seed,
    }


def model_of(run: Run, testbed: object) -> str | None:
    """Return the simulator's model that made a run. Releases that name none had only the replay."""
    return None if testbed else str(run.get("model", "replay"))


def results_document(
    scenario: Scenario, runs: Sequence[Run], testbed: Mapping[str, Any] | None
) -> dict[str, Any]:
    return {
        "version": RESULTS_VERSION,
        "telcocdn_version": version("telcocdn"),
        **run_context(scenario, testbed),
        **({"testbed": testbed} if testbed else {}),
        "runs": list(runs),
        "scenario": scenario_document(scenario),
    }


def check_run(run: Any) -> Any:
    validate(_Run, run)
    return run


def read_results(document: dict[str, Any]) -> tuple[Scenario, list[Run], dict[str, Any] | None]:
    check_version(document, "results file", RESULTS_VERSION)
    runs = validate(_Results, document).runs
    with at("scenario"):
        scenario = read_scenario(document["scenario"])
    check_unique("planner", [run.planner for run in runs])
    for number, run in enumerate(runs):
        with at(f"runs[{number}]"):
            if len(run.series.interdomain_bps) != len(run.series.buffer_segments):
                raise InputError("series: its lists differ in length")
            for link in run.links:
                scenario.topology.node(link.tail), scenario.topology.node(link.to)
    return scenario, document["runs"], document.get("testbed")
