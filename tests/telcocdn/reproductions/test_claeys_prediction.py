import numpy as np
import pytest

from telcocdn import load_scenario
from telcocdn.reproductions.claeys_prediction import Requests, figure_3
from telcocdn.workload.sessions import streaming_sessions


def test_figure_3_on_requests_worked_out_by_hand():
    # Leases of 10% hold two of the 20 videos. The run is one day, after a week of history.
    by_hour = np.zeros((8 * 24, 20))
    by_hour[5 * 24, [0, 1]] = 9, 8  # Two days before
    by_hour[7 * 24 - 1, [2, 3]] = 2, 1  # The last hour before
    by_hour[7 * 24, [0, 1]] = 5, 3  # The run's morning
    by_hour[7 * 24 + 12, [0, 2, 4]] = 2, 1, 1  # Its afternoon, when no history has video 4
    by_history, by_period, unseen = (table.rows for table in figure_3([Requests(by_hour)])[0])
    assert by_history[1] == ["Leases of 10%", "0.0%", *["100.0%"] * 6]
    # Both predicted videos are watched in the morning, and one in the afternoon.
    assert by_period[1][-2:] == ["75.0%", "100.0%"]
    assert unseen == [["Unseen", "75.0%", *["25.0%"] * 6]]


def test_a_days_unseen_videos_are_those_of_the_sessions_that_are_simulated():
    def scenario(start):
        changes = "catalog.videos=300", "demand.viewers=1", "viewing.duration=1 d"
        return load_scenario("geant-vod", overrides=[*changes, f"viewing.start={start}"])

    before, day = (
        {rep for sessions in streaming_sessions(scenario(start)) for rep in sessions.representation}
        for start in ("7 d", "8 d")
    )
    assert Requests.of(scenario("8 d")).unseen(1) == pytest.approx(len(day - before) / len(day))
