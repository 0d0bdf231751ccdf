"""Results with sessions that a test writes out, made without running the simulator."""

import json
from pathlib import Path

import numpy as np

from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.session_records import SESSION
from tests.support.scenarios import tiny

RELEASE = Path(__file__).parents[1] / "compatibility/v0.1.0"


def scenario_with(site="A", **viewing):
    network = {"sites": {"AAA": (0, 0)}, "links": {}, "ingress": {"AAA": 100}}
    document = json.dumps(tiny(**network, viewing={"duration": "100 s", **viewing}))
    return read_scenario(json.loads(document.replace('"AAA"', json.dumps(site))))


def records(*rows, dtype=SESSION):
    """Fields that a row does not name are zero, and `access` is none."""
    array = np.zeros(len(rows), dtype)
    if dtype is SESSION:
        array["id"], array["access"] = np.arange(len(rows)), -1
    for record, row in zip(array, rows, strict=True):
        for field, value in row.items():
            record[field] = value
    return array


def run_with(planner="x", site="A", utilization=0.5, metrics=None, **more):
    """Return a run whose other metrics are those of a released one."""
    stored = json.loads((RELEASE / "results/results.json").read_text())["runs"][0]
    link = {"from": "origin", "to": site, "bytes": 9, "utilization": utilization, "peak_bps": 8}
    run = {"planner": planner, "links": [link], "plans": [], "series": stored["series"]}
    return run | {"metrics": stored["metrics"] | (metrics or {})} | more
