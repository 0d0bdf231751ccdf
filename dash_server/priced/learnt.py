"""What a cache has learnt of demand, in a form that outlives a plan and a restart."""

import logging
import zipfile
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


def save(learnt: Learnt, path: Path) -> None:
    aside = path.with_suffix(".tmp")
    try:
        with aside.open("wb") as file:
            np.savez(file, allow_pickle=False, **learnt)
        aside.replace(path)
    except OSError as error:
        log.warning("%s: cannot be written: %s", path, error.strerror)


def load(path: Path, demand: Demand, numbering: Numbering) -> None:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if stored["version"] != LEARNT_VERSION:
                raise ValueError("another version")
            restore(dict(stored), demand, numbering)
    except FileNotFoundError:
        pass
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
        log.warning("%s is unreadable, so popularity is learnt afresh", path)
