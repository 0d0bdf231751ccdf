import pytest

from clients.buffer import PlaybackBuffer


def test_a_session_worked_out_on_paper():
    # Segments of 2 s arrive 1, 2, 7 and 8 s after the viewer does.
    #   level: 0 until 1; 2 falling to 1; 3 falling to 0 at 5; stalled until 7; 2 falling to 1.
    buffer = PlaybackBuffer(100)
    for arrival in (101, 102, 107, 108):
        buffer.add(arrival, 2)
    assert (buffer.startup_s, buffer.stalls, buffer.stalled_s, buffer.level_s) == (1, 1, 2, 3)
    assert buffer.mean_level_s == pytest.approx((1.5 + 4.5 + 1.5) / 8)


def test_one_stall_counts_once_however_often_it_is_looked_at():
    buffer = PlaybackBuffer(0)
    buffer.advance(3)
    buffer.add(4, 1)
    for now in (6, 7, 8):
        buffer.advance(now)
    assert (buffer.startup_s, buffer.stalls, buffer.stalled_s) == (4, 1, 3)
