"""The dashboard's history, from observations worked by hand."""

from controller.control.history import History, Observation

JOINT, CAD = (1, "joint"), (2, "cad")


def seen(local, origin, fill=0, *, plan=JOINT, coming=None, faults=()):
    counters = {"local": local, "origin": origin, "origin unheld": origin, "origin fill": fill}
    return Observation({"A": counters}, 4000, plan, coming, frozenset(faults))


def history_of(*observations):
    history = History()
    for number, each in enumerate(observations):
        history.record(100 + 2 * number, each)
    return history.document(100 + 2 * len(observations))


def test_fill_goes_to_the_coming_planner_and_streaming_to_the_one_in_force():
    document = history_of(
        seen(5000, 5000),
        seen(5900, 5100),
        seen(6000, 5600, 700, coming="cad"),
        seen(6100, 5700, 1000, plan=CAD),
        seen(6700, 6100, 1000, plan=CAD),
    )
    steady = {"seconds": 2, "viewer_bytes": 1000, "link_bytes": 1000}
    assert document["planners"] == {
        "joint": steady | {"local_bytes": 900, "origin_bytes": 100},
        "cad": steady | {"local_bytes": 600, "origin_bytes": 400, "fill_bytes": 1000},
    }
    assert document["samples"][1]["origin_bps"] == {"fill": 2800, "unheld": 2000}
    assert [each["planner"] for each in document["samples"]] == ["joint", "joint", "cad", "cad"]
    assert document["marks"] == [{"time_s": 106, "kind": "plan", "text": "plan 2 by cad"}]


def test_a_fault_is_marked_and_left_out_and_a_restart_counts_from_zero():
    document = history_of(seen(900, 100), seen(900, 100, faults=["cache A"]), seen(50, 0))
    assert [each["text"] for each in document["marks"]] == ["cache A is down", "cache A is back"]
    assert [each["viewers_bps"]["local"] for each in document["samples"]] == [0, 200]
    assert document["planners"] == {}
