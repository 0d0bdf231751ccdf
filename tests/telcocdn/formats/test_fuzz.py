"""Damaged files are read or refused, and never end in a traceback.

`FUZZ_ROUNDS=20000 pytest tests/telcocdn/formats/test_fuzz.py` searches further.
"""

import os
import random
import re
from contextlib import suppress

import networkx as nx
import pytest

from telcocdn import InputError, load_scenario
from telcocdn.formats.scenario.loader import load_topology
from tests.support.manual import examples
from tests.support.samples import LOGS, NETWORKS, ROCKETFUEL

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))
WORDS = [
    *"[](){}<>\"',;:#&*-\\/\t\n\0 ²٣é",
    *["", "0", "-1", "1e999", "1e-320", "1e300", "nan", "inf", "9" * 30, "9" * 5000, "0.0", "1,5"],
    *[
        "null",
        "true",
        "[]",
        "{}",
        "origin",
        "&#0;",
        "&#xD800;",
        "\\ud800",
        "%00",
        "\r\n",
        "x" * 300,
    ],
]


def damaged(text):
    rng, words = random.Random(text), re.findall(r"[\w.]+|\W", text)
    for _ in range(ROUNDS):
        changed = list(words)
        for _ in range(rng.choice([1, 1, 2, 4])):
            at, span = rng.randrange(len(changed) + 1), rng.choice([0, 1, 1, 1, 1, 8, 40])
            changed[at : at + span] = rng.choice(
                [[rng.choice(WORDS)], [rng.choice(words)], changed[at : at + span] * 2]
            )
        data = "".join(changed).encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
        yield data[: rng.randrange(len(data))] if rng.random() < 0.05 else data


def accepted(write, name, text, read):
    """Yield what is read. A failure leaves its input in the test's folder."""
    for data in [text, *damaged(text)]:
        with suppress(*[InputError] * (data is not text)):
            yield read(write(name, data))


@pytest.mark.parametrize("name", NETWORKS | ROCKETFUEL)
def test_networks(write, name):
    for topology in accepted(write, name, (NETWORKS | ROCKETFUEL)[name], load_topology):
        links = topology.links + topology.ingress
        graph = nx.Graph((link.a, link.b) for link in links)
        assert nx.is_connected(graph)
        assert len(graph) == len(set(topology.names))
        assert all(0 < link.capacity_bps < 1e30 and 0 <= link.delay_s < 1e30 for link in links)


DEMANDS = LOGS | {
    "sessions.tsv": "date\ttime\tsite\tvideo\tduration\n1/16/2030\t1:02 PM\teast\tx\t0:01:00\n"
    "1/17/2030\t2:00 AM\twest\ty\t30 s\n1/17/2030\t2:00 AM\twest\ty\t3\n",
    "bare.trace": "1 7 30\n2 8 40\n3 7 30\n",
    "demand.csv": "site;video;rate (Mbps)\neast;news;1,5\nwest;film;2\n",
}


@pytest.mark.parametrize("name", DEMANDS)
def test_demand(write, name):
    catalog = "diamond" if name == "demand.csv" else None
    write("s.json", {"version": 1, "topology": "diamond", "catalog": catalog, "demand": name})
    for scenario in accepted(write, name, DEMANDS[name], lambda _: load_scenario("s.json")):
        assert 0 <= scenario.demand_bps.min() <= scenario.demand_bps.max() < 1e30


def test_scenarios(write):
    for scenario in accepted(write, "s.yaml", examples("scenarios.md", "yaml")[0], load_scenario):
        assert 0 <= scenario.demand_bps.sum() < 1e30
