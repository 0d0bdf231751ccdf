"""What a cache has learnt of demand, in a form that outlives a plan and a restart."""

import logging
import threading
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dash_server.priced.exchange import places
from dash_server.priced.segments import Numbering
from telcocdn.model.arrays import Ints
from telcocdn.pricing.demand import Demand
from telcocdn.pricing.popularity import ALL

LEARNT_VERSION = 1

Learnt = dict[str, NDArray[Any]]

log = logging.getLogger(__name__)


def _tables(demand: Demand) -> Learnt:
    """Return views of the tables that hold whatever the catalog is."""
    popularity = demand.popularity
    return {
        "totals": popularity.counts[ALL],
        "overall": popularity.overall,
        "site": popularity.sites,
        "rungs": popularity.rungs,
        "parts": demand.viewings.parts,
    }


def learnt_from(demand: Demand, numbering: Numbering) -> Learnt:
    """Return a copy, with the ladders and representations that have been watched."""
    counts = demand.popularity.counts[:ALL]
    seen = np.flatnonzero(counts["at_s"].max(axis=1, initial=0))
    tables = {name: table.copy() for name, table in _tables(demand).items()}
    named = {"ids": _row_ids(numbering)[seen], "counts": counts[seen]}
    return {"version": np.array(LEARNT_VERSION), **tables, **named}


def restore(learnt: Learnt, demand: Demand, numbering: Numbering) -> None:
    """Take over what applies to a catalog, which may have changed."""
    for name, table in _tables(demand).items():
        table[:] = learnt[name]
    ids, counts = _row_ids(numbering), demand.popularity.counts
    order = np.argsort(ids)
    found, known = places(ids[order], learnt["ids"])
    counts[order[found]] = learnt["counts"][known]
    counts["unsent"][order[found]] = 0


def _row_ids(numbering: Numbering) -> Ints:
    return np.append(numbering.ids, ~numbering.ladder_ids)


class LearntFile:
    """The file in a store that holds what was learnt. One of a later version is left as it is."""

    def __init__(self, folder: Path) -> None:
        self._path, self._is_newer = folder / "popularity.npz", False
        self._writing = threading.Lock()

    def save(self, learnt: Learnt) -> None:
        """Write the file. Any thread may call this."""
        if self._is_newer:
            return
        aside = self._path.with_suffix(".tmp")
        try:
            with self._writing:
                with aside.open("wb") as file:
                    np.savez(file, allow_pickle=False, **learnt)
                aside.replace(self._path)
        except OSError as error:
            log.warning("%s: cannot be written: %s", self._path, error.strerror)

    def load(self, demand: Demand, numbering: Numbering) -> None:
        try:
            with self._path.open("rb") as file, np.load(file) as stored:
                self._is_newer = int(stored["version"]) > LEARNT_VERSION
                learnt = {} if self._is_newer else dict(stored)
        except FileNotFoundError:
            return
        except Exception:  # NumPy passes on whatever its parsers and decompressors raise.
            learnt = {}
        if self._is_newer:
            log.warning("%s is of a later version, so popularity is not saved", self._path)
        elif _is_sound(learnt, learnt_from(demand, numbering)):
            restore(learnt, demand, numbering)
        else:
            log.warning("%s is unreadable, so popularity is learnt afresh", self._path)


def _is_sound(learnt: Learnt, model: Learnt) -> bool:
    """Say whether a file has the tables of a model, for any number of representations."""
    if learnt.keys() != model.keys() or not all(isinstance(t, np.ndarray) for t in learnt.values()):
        return False
    shapes, rows = {name: table.shape for name, table in model.items()}, learnt["ids"].size
    shapes |= {"ids": (rows,), "counts": (rows, *shapes["counts"][1:])}
    return all(
        (table.dtype, table.shape) == (model[name].dtype, shapes[name])
        for name, table in learnt.items()
    )
