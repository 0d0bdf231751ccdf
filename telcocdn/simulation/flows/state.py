"""The state of the flow model, as the arrays that compiled code reads and writes.

Players and fetches are linked into lists by their numbers, and number 0 ends a list.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints, Ints32, Records
from telcocdn.simulation.accounts.origin import Ledger
from telcocdn.simulation.areas import Areas
from telcocdn.simulation.legs import Legs
from telcocdn.simulation.playback import Playback
from telcocdn.simulation.routes import RouteTable
from telcocdn.simulation.traffic import Traffic
from telcocdn.simulation.world import Tally


def _record(floats: str = "", longs: str = "", numbers: str = "") -> np.dtype[np.void]:
    kinds = zip((floats, longs, numbers), ("f8", "i8", "i4"), strict=True)
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


CONTROL = _record(
    "now_s "
    "until_s "  # when to return to Python
    "due_s "  # when the links are next shared out
    "shared_s "  # when they last were
    "last_queued_s "  # the time of the request at the end of `queue`
    "allowed_s step_s",  # the soonest time for the next sharing, and the least mean interval
    "requests_left "  # before Python must make room
    "session more_sessions "  # the next of those at hand, and whether Python has further ones
    "asking "  # the player whose request is being decided
    "ready "  # the list of players whose download has ended
    "finished "  # the list of fetches that have ended
    "free_players watching free_fetches spare_fetches "  # two lists, each with a count
    "waking timers busy_paths full_links "  # the lengths of these arrays
    "queue_head queued "
    "rule "  # an index into `RULES`, or the address of a plug-in's callback
    "announcing random",
)
PLAYER = _record(
    "offset_s "  # from the run's time to that of its access link's trace
    "wanted_s "  # when the buffer had room for the segment
    "sent_s began_s done_s",  # the request, the response's first byte, and its last
    "initialized",  # a bit for each rung whose init segment it has
    "site link "
    "ladder rungs rung "  # where its ladder starts, the ladder's length, and its place in it
    "sound "  # the representation that it fetches with each segment, or -1
    "position left rep source picture_source throughputs next",
)
FETCH = _record(
    "size "
    "left "  # the bytes to send when it next joins a path
    "tag "  # the path's `served` at which it ends
    "work_s asked_s start_s done_s "
    "chance "  # which picks its path
    "extra_s",  # what a peer that must itself fetch gets on top of the time-outs
    "copy",  # key * sites + receiver
    "src dst source "
    "area "  # the cache area that awaits it, or -1
    "parts "  # what it waits for: its own transfer or work, and the fetch upstream
    "blocked "  # whether it cannot start until that fetch has ended
    "waiters next players in_bucket child sibling",
)
PATH = _record(
    "round_trip_s narrowest "
    "weight "  # of each flow, when links are shared out
    "rate "  # of each flow, in bytes a second
    "served "  # to each flow since the path was last idle
    "tags "  # the sum of its flows'
    "frames "  # what they keep in a queue that has room
    "bytes "  # not yet added to the arcs
    "busy_since_s",
    numbers="flows first_done pair",
)
PAIR = _record(
    "idle_since_s shunned_until_s",
    numbers="connections requests",  # those that are idle, and those since one was closed
)
LINK = _record(
    "room weight "  # what is yet to be shared out, and among what
    "frames "  # what the flows that have no rate yet would keep in its queue
    "share queue_s loss",  # if it is full: one more flow's rate, a packet's delay and its risk
    numbers="flows hops reverse",
)
HOP = _record(numbers="path next")
TRACK = _record(longs="first_key to_master size", numbers="ladder rungs rung sound bitrate dropped")
TIMER = _record("at_s", "item")
SESSION = _record("start_s offset_s", numbers="site rep position segments link")
PACE = _record("taken_s bytes")


class AccessLinks(NamedTuple):
    """The periods of all access links, one link after the other."""

    first: Ints
    ends_s: Floats
    bits: Floats
    round_trips_s: Floats


class Flows(NamedTuple):
    """Everything that the flow model reads or changes."""

    control: Records
    sessions: Records
    """The next arrivals."""
    players: Records
    throughputs_bps: Floats
    """By player, the latest last."""
    waking: Records
    queue: Records
    """A heap and a ring, which together hold the players' next requests."""
    tracks: Records
    """By representation."""
    ladder_reps: Ints
    ladder_bps: Floats
    fetched: Floats
    """The segments played, by site and the `bitrate` of their track."""
    access: AccessLinks
    cache_of: Ints
    request: Records
    fetches: Records
    buckets: Ints32
    """A hash table of the fetches under way, by `copy`."""
    chain: Ints
    timers: Records
    """A heap of when transfers start and transcodes end."""
    pairs: Records
    paces: Records
    """By site, its latest fetches from the origin."""
    paths: Records
    busy_paths: Ints
    hops: Records
    links: Records
    """By arc."""
    busy_links: Ints
    full_links: Ints
    routes: RouteTable
    traffic: Traffic
    legs: Legs
    areas: Areas
    in_flight: Records
    playback: Playback
    tally: Tally
    ledger: Ledger
