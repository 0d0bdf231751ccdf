"""The compiled search for one path against the general min-cost flow."""

import pytest

from telcocdn.planners.cad import distribution
from tests.support.scenarios import planned, random_scenario


@pytest.mark.parametrize("bound", ["storage", "links", "cpu"])
def test_plans_have_the_figures_that_the_solver_alone_gives(bound, monkeypatch):
    documents = [random_scenario(seed, bound) | {"planners": {}} for seed in range(15)]
    fast = [planned(document)["metrics"] for document in documents]
    monkeypatch.setattr(distribution, "serve_small", lambda *arguments: arguments[4])
    for document, metrics in zip(documents, fast, strict=True):
        general = planned(document)["metrics"]
        for name in ("interdomain_bps", "mlu"):
            assert metrics[name] == pytest.approx(general[name], rel=1e-3)
