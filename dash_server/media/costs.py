"""Measurement of transcoding costs, in core-seconds for each second of video."""

import time
from collections import Counter

from dash_server.media.sources import Source
from dash_server.transcoding.codec import transcode
from dash_server.transcoding.mp4 import read_init
from dash_server.transcoding.rehearsal import rehearse
from dash_server.transcoding.rung import Declared, read_streams
from telcocdn.errors import InputError
from telcocdn.formats.manifests.tracks import Track

_SAMPLED_AT = 1 / 6, 1 / 2, 5 / 6
# Fitted to a noisy 1080p test pattern on an AMD EPYC core.
_DECODE_S_PER_PIXEL, _ENCODE_S_PER_PIXEL = 4.5e-9, 19e-9
_USUAL_FRAME_RATE, _USUAL_BITS_PER_PIXEL = 30, 0.1


class Costs:
    """The transcoding costs of tracks. Videos that are encoded alike share one measurement."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self._measured: dict[object, float] = {}

    def of(self, track: Track, master: Track, source: Source) -> float:
        """Return a track's cost. Raise MediaError if its media cannot be transcoded."""
        try:
            cost = self._measure(track, master, source)
        except InputError:
            self.counts["estimated"] += 1
            return _DECODE_S_PER_PIXEL * _pixels(master) + _ENCODE_S_PER_PIXEL * _pixels(track)
        self.counts["measured"] += 1
        return cost

    def _measure(self, track: Track, master: Track, source: Source) -> float:
        master_init, init = (source.read(each.init) for each in (master, track) if each.init)
        top, rung = read_init(master_init), read_init(init)
        if top.parameter_sets and rung.parameter_sets:
            # The init segments may rule it out, even if no other segment can be read.
            read_streams(top, rung, Declared.of(track, master, 0), [])
        # Bitrates within a factor of two count as alike.
        bitrates = master.bitrate_bps.bit_length(), track.bitrate_bps.bit_length()
        key = top.codec_config, rung.codec_config, bitrates, master.format, track.format
        known = self._measured.get(key)
        used_s = video_s = 0.0
        for position in {int(share * len(master)) for share in ([0.5] if known else _SAMPLED_AT)}:
            job = master_init, source.read(master.location(position)), init
            own = _own(track, position, source)
            declared = rehearse(*job, own, Declared.of(track, master, position))
            if not known:
                started_s = time.process_time()
                transcode(*job, track.bitrate_bps, declared)
                used_s += time.process_time() - started_s
                video_s += master.duration_s(position)
        return known or self._measured.setdefault(key, used_s / video_s)


def _own(track: Track, position: int, source: Source) -> bytes | None:
    try:
        return source.read(track.location(position))
    except InputError:
        return None


def _pixels(track: Track) -> float:
    """Return the pixels of one second."""
    form = track.format
    stated = form.width * form.height * (form.frame_rate or _USUAL_FRAME_RATE)
    return stated or track.bitrate_bps / _USUAL_BITS_PER_PIXEL
