"""Cancelling cycles, and turning traffic on links into paths."""

from collections import Counter
from itertools import pairwise

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from telcocdn.model.flows import cancel_cycles, weighted_paths


def on_links(paths):
    flows = Counter()
    for via, amount in paths:
        for hop in pairwise(via):
            flows[hop] += amount
    return flows


def test_two_loop_free_paths_that_cross_a_link_both_ways_are_untangled():
    #      1          3 go 0 1 2 3 and 1 goes 0 2 1 3, so 1 circles between 1 and 2.
    #    / | \
    #   0  |  3
    #    \ | /
    #      2
    flows = on_links([((0, 1, 2, 3), 3), ((0, 2, 1, 3), 1)])
    assert cancel_cycles(flows) == {(0, 1): 3, (0, 2): 1, (1, 2): 2, (1, 3): 1, (2, 3): 3}
    assert dict(weighted_paths(flows, 0, 3)) == {
        (0, 1, 2, 3): 0.5,
        (0, 1, 3): 0.25,
        (0, 2, 3): 0.25,
    }


def test_a_flow_without_a_cycle_is_left_alone():
    flows = {(0, 1): 2.0, (1, 2): 2.0, (0, 2): 6.0}
    assert cancel_cycles(flows) == flows
    assert weighted_paths(flows, 0, 2) == (((0, 2), 0.75), ((0, 1, 2), 0.25))


def test_a_crumb_left_by_rounding_is_not_a_path():
    flows = {(0, 2): 1.0, (1, 2): 1e-9}
    assert weighted_paths(flows, 0, 2) == (((0, 2), 1.0),)


detours = st.lists(st.integers(1, 5), unique=True).map(lambda middle: (0, *middle, 6))


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(st.tuples(detours, st.floats(1e-3, 1e3)), min_size=1, max_size=8))
def test_any_sum_of_paths_becomes_a_loop_free_route_that_loads_no_link_more(paths):
    before, total = on_links(paths), sum(amount for _, amount in paths)
    route = weighted_paths(before, 0, 6)
    after = on_links((via, share * total) for via, share in route)
    assert sum(share for _, share in route) == pytest.approx(1)
    assert {(via[0], via[-1]) for via, _ in route} == {(0, 6)}
    assert nx.is_directed_acyclic_graph(nx.DiGraph(list(after)))
    assert all(load <= before[hop] + 1e-6 for hop, load in after.items())
