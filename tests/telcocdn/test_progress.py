"""The display of progress."""

from telcocdn import progress


def test_a_share_stays_between_nothing_and_all(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0)
    with progress.show_progress() as report:
        for done in (None, -0.2, 0.5, 2.88):
            report("lru", done)
    shown = [line.partition("] ")[2] for line in capsys.readouterr().err.splitlines()]
    assert shown == ["lru", "lru", "lru 50%", "lru 100%"]
