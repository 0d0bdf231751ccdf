"""The sentences that end the demo, on results worked by hand."""

from types import SimpleNamespace

import pytest

from telcocdn.report.conclusion import conclusion


def run(planner, streamed_mb, fill_mb, links_mb=50, *, busy=False, **more):
    metrics = {
        "interdomain_bytes": streamed_mb * 1e6,
        "fill_bytes": fill_mb * 1e6,
        "isp_bytes": links_mb * 1e6,
        "delivered_bytes": 1e8,
        "startup_s": {"median": 0.06},
        "stalls": 0,
        "stalled_s": 0,
        "failed_requests": 0,
    }
    return {"planner": planner, "metrics": metrics | more, "host": {"bottleneck": busy}}


def test_the_winner_is_judged_with_its_fill_and_against_the_next_best():
    # cad streams least, but the totals are 25, 31 and 20 MB. 20 / 25 = 0.8, and 75 / 50 = 1.5.
    runs = [
        run("rcdn", 10, 15, stalls=3, stalled_s=4.5),
        run("cad", 1, 30),
        run("joint", 2, 18, 75, startup_s={"median": 0.09}),
    ]
    assert conclusion(runs) == [
        "The planner joint took the least from the origin (the video provider's server, outside "
        "the ISP): 20 MB, 20% less than the next best, rcdn, made up of 2 MB streamed while "
        "viewers watched (rcdn: 10 MB) and 18 MB of fill to stock the caches (rcdn: 15 MB).",
        "On the ISP's own links joint moved 75 MB, 50% more than rcdn; its viewers typically "
        "waited 90 ms for the picture and never saw it freeze, while those of rcdn typically "
        "waited 60 ms for the picture and saw it freeze 3 times, for 4.5 s in all.",
        "This machine kept up and no request failed, but one run is an example and not a ranking.",
    ]


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        (run("a", 9, 1), run("b", 4, 1), "The planner b took the least"),
        (run("a", 10, 10), run("b", 0.1, 20), "The planners a and b tied"),
        (run("a", 0, 0), run("b", 0, 0), "The planners a and b tied"),
        (run("a", 0.1, 0), run("b", 50, 0), "100 kB, 49.9 MB less than the next best"),
        (run("a", 1, 0, 30), run("b", 2, 0, 40), "a moved 30 MB, 25% less than b"),
        (run("a", 1, 0, 30), run("b", 2, 0, 0), "a moved 30 MB, 30 MB more than b"),
        (run("a", 1, 0, 0), run("b", 2, 0, 0), "a moved 0 B, about the same as b"),
        (run("a", 1, 0, stalls=1, stalled_s=2), run("b", 2, 0), "freeze once, for 2 s in all,"),
        (run("a", 1, 0, startup_s=None), run("b", 2, 0), "its viewers never saw a picture,"),
    ],
)
def test_other_outcomes(first, second, said):
    assert said in " ".join(conclusion([first, second]))


def test_a_busy_machine_is_named_for_any_planner():
    runs = [run(name, size, 0, busy=name != "b") for size, name in enumerate("abcd")]
    last = conclusion(runs)[-1]
    assert last.startswith("This machine was too busy under a, c and d, so waits")
    assert "byte counts still hold" in last


@pytest.mark.parametrize("busy", [False, True])
def test_failed_requests_discredit_the_bytes(busy):
    last = conclusion([run("a", 1, 0, busy=busy, failed_requests=7), run("b", 2, 0)])[-1]
    assert "requests failed under a, so the bytes are no fair comparison" in last
    assert ("too busy" in last) == busy


def test_a_planner_that_delivered_nothing_does_not_win():
    first, _ = conclusion([run("a", 0, 0, delivered_bytes=0), run("b", 2, 0)])
    assert first == "No video reached a viewer under a, so this run compares nothing."


def test_the_demo_ends_with_them_and_with_the_live_demo(telcocdn, monkeypatch):
    saved = {}

    def emulate(_scenario, _planners, out, *_, **__):
        saved[out] = SimpleNamespace(runs=[run("a", 2, 0), run("b", 1, 0)])

    monkeypatch.setattr("emulation.commands.emulate", emulate)
    monkeypatch.setattr("telcocdn.results.load_results", saved.__getitem__)
    out = telcocdn("demo", "--out", "elsewhere").out
    assert "1 MB, 50% less than the next best, a," in " ".join(out.split())
    assert out.endswith("  sudo telcocdn demo --live\n")
