"""The display of progress."""

import threading

from telcocdn import progress


def test_a_share_stays_between_nothing_and_all(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0)
    with progress.show_progress() as report:
        for done in (None, -0.2, 0.5, 2.88):
            report("lru", done)
    shown = [line.partition("] ")[2] for line in capsys.readouterr().err.splitlines()]
    assert shown == ["lru", "lru", "lru 50%", "lru 100%"]


def test_a_slow_step_is_named_though_it_never_reports_again(monkeypatch):
    printed, seen = [], threading.Event()
    monkeypatch.setattr(progress, "_QUIET_S", 0)
    monkeypatch.setattr(
        progress, "print", lambda line, **_: (printed.append(line), seen.set()), raising=False
    )
    with progress.show_announced():
        progress.announce("Solving")
        assert seen.wait(60)
    assert printed[0].endswith("] Solving")


def test_plan_shows_its_steps_on_a_terminal(telcocdn, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    status, out, err = telcocdn("plan", "diamond", "--planner", "cad", "--out", "plan.json")
    assert (status, "Inter-domain" in out) == (0, True)
    for step in "Reading the scenario", "Serving each site", "Checking the", "Writing the plan":
        assert step in err
