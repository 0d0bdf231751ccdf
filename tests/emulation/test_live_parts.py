"""The parts of the live demo that need no testbed: its load and its picture."""

import subprocess

import av
import pytest

from emulation.live.viewers import next_load
from emulation.media.clips import Clip
from emulation.media.scenery import own_picture
from tests.support.ports import free_port


@pytest.mark.parametrize(("others", "low", "high"), [(0, 1, 1), (0.4, 0.3, 0.7), (1, 0.05, 0.05)])
def test_the_load_settles_where_the_machine_has_time_to_spare(others, low, high):
    load = 0.5
    for _ in range(30):
        load = next_load(load, others + 0.5 * load)  # All viewers would take half of it.
    assert low <= load <= high


def test_a_recording_of_any_shape_becomes_the_clips_picture(ffmpeg, tmp_path):
    options = "-v error -f lavfi -i color=red:s=90x160:d=0.5 -f lavfi -i sine=d=0.5"
    subprocess.run(["ffmpeg", *options.split(), tmp_path / "a: b.mp4"], check=True)
    clip = Clip(50_000, 1, own_picture(tmp_path / "a: b.mp4", 2))
    (tmp_path / "shown.mp4").write_bytes(clip.init + clip.segment(1))
    with av.open(tmp_path / "shown.mp4") as file:
        frames = [each.to_ndarray(format="rgb24") for each in file.decode()]
    row = frames[-1][clip.resolution[1] // 2]
    assert len(frames) == 24
    assert (*row[0], *row[len(row) // 2]) == pytest.approx((0, 0, 0, 255, 0, 0), abs=12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--live"], "notes.txt: cannot be read as a video"), ([], "add --live")],
)
def test_a_bad_recording_is_refused_at_once(telcocdn, write, options, cause):
    port = "--port", free_port()
    outcome = telcocdn("demo", "--video", write("notes.txt", "no video"), *port, *options)
    assert (outcome.status, cause in outcome.err) == (2, True)
