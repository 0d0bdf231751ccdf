"""The delivery rules that real caches and the simulator share.

Caches import this at start-up, so it stays free of NumPy and the rest of the model.
"""

import math
import zlib
from collections.abc import Sequence
from enum import StrEnum


class Source(StrEnum):
    """Where the bytes of a response came from, as headers, logs and results spell it."""

    LOCAL = "local"
    PEER = "peer"
    TRANSCODED = "transcoded"
    ORIGIN = "origin"


ORIGIN = "origin"
SOURCES = tuple(source.value for source in Source)
KINDS = ("video", "audio", "text", "image")
ANNOUNCE_EVERY_S = 0.1
"""A cache tells its peers what it has gained and lost at most this often."""
PEER_SILENCE_S, PEER_FETCH_S = 3.0, 30.0
"""A cache gives up on a peer that sends nothing for the first time, or needs over the second."""
PEER_BACKOFF_S = 2.0
"""It then leaves that peer alone for this long."""
ORIGIN_WAIT_S = 30.0
"""The further time for a peer that must first ask the origin."""
PACE_KEPT = 0.8
"""The weight that a cache's estimate of the origin's speed keeps with each fetch."""
AHEAD_QUEUED, AHEAD_KEPT_S = 64, 60.0
"""How many segments wait to be transcoded ahead of a request, and how long each is then kept."""
DERIVABLE_WEIGHT = 0.05
"""What a request counts for in a pool, if the home holds a master from which to transcode it."""

_REAL_TIME = 0.8
_GOLDEN_RATIO = 0.6180339887498949


def pick_way(shares: Sequence[float], segment: int) -> int:
    """Return which of a plan's ways delivers the segment at this position in its video.

    Steps of the golden ratio keep any run of segments close to the shares. The choice depends on
    the segment alone, so that simultaneous requests for it can share one fetch.
    """
    point = (0.5 + segment * _GOLDEN_RATIO) % 1.0
    for way in range(len(shares) - 1):
        point -= shares[way]
        if point < 0:
            return way
    return len(shares) - 1


def admits_transcode(backlog_core_s: float, cpu_s: float, cores: float, limit_s: float) -> bool:
    """Say whether a site takes on one more segment, given the work that it has yet to do."""
    return cores > 0 and backlog_core_s / cores + cpu_s <= limit_s


def real_time_limit_s(limit_s: float, segment_s: float) -> float:
    """Return how long a transcode that no plan foresaw may take without draining a buffer."""
    return float(min(limit_s, _REAL_TIME * segment_s))


def name_seed(name: str) -> int:
    """Return the number by which every cache knows a site or a video when it hashes."""
    return zlib.crc32(name.encode()) >> 1


def home_score(site_seed: int, weight: float, video_seed: int, stripe: int) -> float:
    """Return a site's claim to a stripe of a video's segments. The highest is their home.

    This is weighted rendezvous hashing: a site that joins or leaves moves only its own share.
    """
    mixed = (video_seed + stripe * 0x2545F491) % 2**31
    for salt in site_seed, video_seed, stripe:
        mixed = (mixed ^ mixed >> 15 ^ salt) * 0x2C1B3C6D % 2**31
    return -weight / math.log(((mixed ^ mixed >> 14) + 0.5) / 2**31)
