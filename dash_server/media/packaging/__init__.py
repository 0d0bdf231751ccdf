"""The packager, which encodes a recording as one ladder of CMAF segments for DASH and HLS."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import av

from dash_server.media.packaging import checks
from dash_server.media.packaging.encoder import encode
from dash_server.media.packaging.ladder import read_ladder, rungs_for
from dash_server.media.packaging.manifests import MPD, write_manifests
from dash_server.media.packaging.picture import Picture
from dash_server.media.packaging.sound import Sound
from dash_server.media.packaging.source import Recording, examine
from telcocdn.errors import InputError, RunError, at, caution

__all__ = ["examine", "package", "read_ladder"]


def package(
    recording: Recording,
    folder: Path,
    ladder: Mapping[int, float],
    segment_s: float,
    report: Callable[[float], None],
) -> Path:
    """Make the folder whole and checked, or not at all; warn of changes, and return its MPD."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as aside:
            (made := Path(aside, "video")).mkdir()
            with at(recording.path):
                changes = _make(recording, made, ladder, segment_s, report)
            made.rename(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    except av.FFmpegError as error:
        raise RunError(f"{recording.path}: FFmpeg failed: {error}") from None
    for change in changes:
        caution(f"{recording.path}: {change}")
    return folder / MPD


def _make(
    recording: Recording,
    folder: Path,
    ladder: Mapping[int, float],
    segment_s: float,
    report: Callable[[float], None],
) -> list[str]:
    rungs = rungs_for(ladder, recording.look.lines, recording.look.aspect)
    picture = Picture(recording, rungs[0])
    sound = Sound(recording.sound, recording.duration_s) if recording.sound else None
    streams = [each.frames() for each in (picture, sound) if each]
    encode(recording, streams, rungs, segment_s, folder, report)
    checks.check_decoded("picture", recording.picture, picture.tally)
    if recording.sound and sound:
        checks.check_decoded("sound", recording.sound, sound.tally)
    renditions = write_manifests(folder, recording.look.aspect)
    if wrong := [*checks.faults(recording, rungs, renditions, folder)]:
        raise RunError(
            f"{recording.path}: the output is wrong, and is not kept: {'; '.join(wrong)}"
        )
    return [*checks.changes(recording, picture, sound)]
