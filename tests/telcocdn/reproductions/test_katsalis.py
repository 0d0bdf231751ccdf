"""The Katsalis reproduction beside the paper's algorithms, written out for objects of one size."""

import re
from statistics import fmean

import networkx as nx
import numpy as np
import pandas
import pytest

from telcocdn.planners.hetnet.holistic import random_placement
from telcocdn.planners.hetnet.problem import Problem
from telcocdn.reproductions.katsalis_study import LITERAL, Setting, compare, paper_scenario
from tests.support.programs import telcocdn


class Paper:
    """One setting. Only its random numbers come from the code under test."""

    def __init__(self, setting, objects):
        self.scenario = paper_scenario(setting, [f"catalog.videos={objects}"])
        self.drawn, topology = Problem.of(self.scenario), self.scenario.topology
        graph = nx.Graph(list(topology.arcs.index))
        hops = nx.floyd_warshall_numpy(graph, range(topology.origin + 1))[:, :-1]
        self.far = hops[:-1] / hops[-1]
        self.slots = int(objects * setting.storage_percent / 100)

    def benefits(self, stored):
        """Return equation (4) by object."""
        nearest = np.where(stored[:, :, None], self.far, 1).min(axis=1, initial=1)
        return (self.drawn.worth * (1 - nearest + 0.1) - self.drawn.cost * stored).sum(axis=1)

    def gains(self, stored, site):
        here = np.arange(len(self.far)) == site
        return self.benefits(stored | here) - self.benefits(stored & ~here)

    def greedy(self, least_gain):
        stored = np.zeros(self.drawn.worth.shape, bool)
        while True:
            gains = np.transpose([self.gains(stored, site) for site in range(len(self.far))])
            gains[stored | (stored.sum(axis=0) == self.slots)] = -np.inf
            if gains.max() <= least_gain:
                return stored
            stored.flat[gains.argmax()] = True

    def holistic(self, start):
        """With one size, a turn leaves a domain with the objects that gain most there."""
        stored, before = random_placement(self.drawn, start), None
        while not np.array_equal(stored, before):
            before = stored.copy()
            for site in range(len(self.far)):
                gains = self.gains(stored, site)
                stored[:, site] = (gains > 0) & (gains >= np.sort(gains)[-self.slots])
        return stored


def test_only_the_literal_greedy_fills_domains_at_a_loss():
    paper = Paper(Setting("spatial", storage_percent=50, domains=6, networks=3), 20)
    rows = {row["planner"]: row for row in compare(paper.scenario, [1])}
    placed = {"greedy": paper.greedy(0), LITERAL: paper.greedy(-np.inf)}
    for name, stored in (placed | {"holistic": paper.holistic(1)}).items():
        assert rows[name]["net_benefit"] == pytest.approx(paper.benefits(stored).sum())
    assert rows["greedy"]["fetches"] == placed["greedy"].sum() < rows[LITERAL]["fetches"] == 6 * 10


@pytest.mark.thorough
def test_the_virtual_networks_study_on_few_objects(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    options = "--seeds=2", f"--out={tmp_path}", "--set=catalog.videos=200"
    done = telcocdn("reproduce", "katsalis", *options)
    assert done.returncode == 0, done.stderr

    def printed(row):
        return re.findall(r"-?[0-9.]+%", re.search(f"{row}(.*)", done.stdout)[1])

    def lead(paper, rival):
        ours = fmean(paper.benefits(paper.holistic(start)).sum() for start in (1, 2))
        return f"{ours / paper.benefits(rival).sum() - 1:.1%}"

    base = Paper(Setting("spatial"), 200)
    assert printed("than greedy +1.5% to 5%")[3] == lead(base, base.greedy(0))
    ample = Paper(Setting("spatial", storage_percent=25), 20)
    kept, filled = ample.greedy(0), ample.greedy(-np.inf)
    expected = [f"{1 - kept.sum() / (12 * 5):.1%}", lead(ample, kept), lead(ample, filled)]
    assert printed("20, 25% +spatial")[:3] == expected

    runs = pandas.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 2 * 14 * 5  # Popularities × settings × (three rivals and two starts)
    assert len(pandas.read_csv(tmp_path / "literal-greedy.csv")) == 2 * 4 * 5
    assert len([*tmp_path.glob("figures/*.svg")]) == 8
