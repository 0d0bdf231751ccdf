"""Measurement of transcoding costs, in core-seconds for each second of video."""

import time
from collections import Counter

from dash_server.media.sources import Source
from dash_server.transcoding.codec import transcode
from dash_server.transcoding.mp4 import read_init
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
        shapes = tuple(read_init(each).codec_config for each in (master_init, init))
        # Bitrates within a factor of two count as alike.
        key = shapes, master.bitrate_bps.bit_length(), track.bitrate_bps.bit_length()
        if key not in self._measured:
            used_s = video_s = 0.0
            for position in {int(share * len(master)) for share in _SAMPLED_AT}:
                segment, started_s = source.read(master.location(position)), time.process_time()
                transcode(master_init, segment, init, track.bitrate_bps)
                used_s += time.process_time() - started_s
                video_s += master.duration_s(position)
            self._measured[key] = used_s / video_s
        return self._measured[key]


def _pixels(track: Track) -> float:
    """Return the pixels of one second."""
    form = track.format
    stated = form.width * form.height * (form.frame_rate or _USUAL_FRAME_RATE)
    return stated or track.bitrate_bps / _USUAL_BITS_PER_PIXEL
