"""Where `cad` fetches from, and over which paths. Figures on links are Mbps."""

import pytest

from tests.support.scenarios import planned, tiny, triangle


def route(plan, src, dst):
    (paths,) = (r["paths"] for r in plan["routes"] if (r["src"], r["dst"]) == (src, dst))
    return {" ".join(path["via"]): path["share"] for path in paths}


def sources(plan, site, key):
    ways = plan["sites"][site]["serve"].get(key, [{"from": "origin", "share": 1}])
    return {way["from"]: way["share"] for way in ways}


def test_demand_beyond_one_link_spills_onto_a_second_path():
    # B wants 12: 10 go direct and 2 round by C.
    plan = planned(triangle())
    assert route(plan, "A", "B") == pytest.approx({"A B": 10 / 12, "A C B": 2 / 12}, abs=1e-5)
    assert plan["metrics"]["mlu"] == pytest.approx(1, abs=1e-5)
    assert plan["metrics"]["overloaded"] == []


def test_headroom_is_left_on_every_link():
    plan = planned(triangle(max_link_utilization=0.75))
    assert route(plan, "A", "B") == pytest.approx({"A B": 7.5 / 12, "A C B": 4.5 / 12}, abs=1e-5)


def test_demand_that_exactly_fills_three_paths_fits():
    #                  B
    #               1/   \1
    #  origin -9-- A --1-- D      D wants 3
    #               1\   /1
    #                  C
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0), "C": (0, 0), "D": (0, 0)},
        links={"A-B": 1, "B-D": 1, "A-D": 1, "A-C": 1, "C-D": 1},
        ingress={"A": 9},
        demand={"D news/high": 3},
    )
    plan = planned(document)
    assert plan["metrics"]["overloaded"] == []
    assert route(plan, "A", "D") == pytest.approx({"A D": 1 / 3, "A B D": 1 / 3, "A C D": 1 / 3})


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_link_costs_more_as_it_fills_however_small_the_demand(scale):
    #  origin -1000- A -10- B     B first takes 6 of news/high direct, which leaves 4.
    #                 \    /      Then direct costs d/4 and the detour d/10 + d/10 = d/5,
    #                 10  10      so film/high goes round.
    #                   C
    document = tiny(
        sites={"A": (8, 0), "B": (0, 0), "C": (0, 0)},
        links={"A-B": 10, "A-C": 10, "C-B": 10},
        ingress={"A": 1000},
        demand={"B news/high": 6, "B film/high": scale},
    )
    shares = {"A B": 6 / (6 + scale), "A C B": scale / (6 + scale)}
    assert route(planned(document), "A", "B") == pytest.approx(shares)


@pytest.mark.parametrize(("ingress", "source"), [(19, "A"), (21, "origin")])
def test_an_ingress_link_costs_double(ingress, source):
    #  A --10-- B --ingress-- origin      The peer costs d/10 and the origin 2d/ingress.
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0)},
        links={"A-B": 10},
        ingress={"B": ingress},
        demand={"B news/high": 4},
    )
    assert sources(planned(document), "B", "news/high") == {source: 1}


def test_peers_and_the_origin_share_a_demand_that_none_can_carry_alone():
    #  A --5-- B --3-- C      B wants 10. A costs d/5, C d/3 and the origin 2d/4,
    #          |4             so they give 5, 3 and the last 2.
    #        origin
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0), "C": (4, 0)},
        links={"A-B": 5, "B-C": 3},
        ingress={"B": 4},
        demand={"B news/high": 10},
    )
    plan = planned(document)
    assert sources(plan, "B", "news/high") == pytest.approx({"A": 0.5, "C": 0.3, "origin": 0.2})
    assert plan["metrics"]["interdomain_bps"] == pytest.approx(2e6)


def test_origin_traffic_is_spread_over_ingress_links():
    #  origin --6-- A --100-- B --6-- origin      A wants 8 that nobody stores.
    document = tiny(
        sites={"A": (0, 0), "B": (0, 0)},
        links={"A-B": 100},
        ingress={"A": 6, "B": 6},
        demand={"A film/high": 8},
    )
    assert route(planned(document), "origin", "A") == pytest.approx(
        {"origin A": 0.75, "origin B A": 0.25}
    )


@pytest.mark.parametrize(("objective", "path"), [("mlu", "A B"), ("delay", "A C B")])
def test_the_objective_chooses_the_path(objective, path):
    #  origin --- A --30 ms-- B
    #              \         /
    #             1 ms     1 ms
    #                  C
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0), "C": (0, 0)},
        links={"A-B": 10, "A-C": 10, "C-B": 10},
        delays={"A-B": 30},
        ingress={"A": 10},
        demand={"B news/high": 4},
        planners={"cad": {"objective": objective}},
    )
    assert route(planned(document), "A", "B") == {path: 1}


def test_demand_that_fits_nowhere_comes_from_the_origin_and_is_reported():
    #  origin --20-- A --10-- B      B wants 15, although A stores it.
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0)},
        links={"A-B": 10},
        ingress={"A": 20},
        demand={"B news/high": 15},
    )
    plan = planned(document)
    assert route(plan, "origin", "B") == {"origin A B": 1}
    assert plan["metrics"] == {
        "interdomain_bps": 15e6,
        "mlu": 1.5,
        "bps_by_source": {"local": 0, "peer": 0, "transcoded": 0, "origin": 15e6},
        "overloaded": [{"from": "A", "to": "B", "utilization": 1.5}],
    }


def test_later_demand_avoids_a_link_that_overflow_has_filled():
    #  origin --10-- A --10-- B --10-- origin      A wants 25, which overflows onto its ingress
    #                                              link, and then 1, which comes in at B.
    document = tiny(
        sites={"A": (0, 0), "B": (0, 0)},
        links={"A-B": 10},
        ingress={"A": 10, "B": 10},
        demand={"A news/high": 25, "A film/high": 1},
    )
    plan = planned(document)
    assert route(plan, "origin", "A") == pytest.approx({"origin A": 25 / 26, "origin B A": 1 / 26})
    assert plan["metrics"]["overloaded"] == [
        {"from": "origin", "to": "A", "utilization": pytest.approx(2.5)}
    ]


def test_no_demand_needs_no_routes():
    plan = planned(tiny(sites={"A": (0, 0)}, ingress={"A": 1}))
    assert (plan["routes"], plan["metrics"]["mlu"]) == ([], 0)
