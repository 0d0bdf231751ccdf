"""Reading a recording with PyAV: its packets, its decoded frames, and filters to apply to them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import av
from av.container import InputContainer
from av.filter import Graph
from av.stream import Stream

from dash_server.media.packaging.clock import Timing
from telcocdn.errors import InputError

OPTIONS = {
    "protocol_whitelist": "file",  # A playlist that poses as a video must not lead to the network.
    "merge_pmt_versions": "1",  # A broadcast may move a stream to another PID.
}
_DEEP_OPTIONS = {"scan_all_pmts": "1", "probesize": "500M", "analyzeduration": "3600M"}
_DISCONTINUOUS = cast(int, av.format.Flags.ts_discont.value)


class File(NamedTuple):
    """A recording, and how to open it."""

    path: Path
    search_deeply: bool = False
    """Whether it has streams that its first seconds do not announce."""

    @contextmanager
    def open(self) -> Iterator[InputContainer]:
        options = OPTIONS | (_DEEP_OPTIONS if self.search_deeply else {})
        try:
            container = av.open(
                f"file:{self.path.absolute()}", container_options=options, metadata_errors="replace"
            )
        except av.FFmpegError as error:
            raise InputError(f"FFmpeg cannot read it: {error.strerror}") from None
        with container:
            yield container


class Track(NamedTuple):
    """One stream of a recording."""

    file: File
    number: int
    timing: Timing


@dataclass
class Tally:
    """What was met while one stream was decoded and laid on the output's timeline."""

    frames: int = 0
    damaged: int = 0
    """How many of the frames the decoder had to patch up."""
    lost: int = 0
    """The number of packets that it refused."""
    gaps: int = 0
    filled_s: float = 0
    """The length of the gaps."""
    dropped_s: float = 0
    start_s: float = 0
    end_s: float = 0


def packets(container: InputContainer, streams: Sequence[Stream]) -> Iterator["av.Packet[Any]"]:
    """Yield the streams' packets, up to the file's end or to where it cannot be read on."""
    with suppress(av.InvalidDataError):
        for packet in container.demux(*streams):
            if packet.size:
                yield packet
            elif packet.pts is None and packet.dts is None:
                return


def _stamps(packet: "av.Packet[Any]", timing: Timing) -> tuple[int | None, int | None]:
    """Return a packet's PTS and DTS. One flipped bit must not move a picture by hours."""
    pts, dts = packet.pts, packet.dts
    if pts is not None and dts is not None and abs(pts - dts) > timing.jump_s / packet.time_base:
        return dts, dts
    return pts, dts


def scan(container: InputContainer) -> dict[int, Timing]:
    """Read the whole file, and return the timing of each picture and sound stream that has any."""
    streams = [*container.streams.video, *container.streams.audio]
    is_broadcast = bool(container.format.flags & _DISCONTINUOUS)
    found = {stream.index: Timing(is_broadcast) for stream in streams}
    usual_s = {each.index: float(1 / (each.guessed_rate or 25)) for each in container.streams.video}
    ticks_s = {stream.index: float(stream.time_base or 0) for stream in streams}
    for place, packet in enumerate(packets(container, streams) if streams else ()):
        tick_s = ticks_s[index := packet.stream.index]
        pts_s, dts_s = (None if t is None else t * tick_s for t in _stamps(packet, found[index]))
        length_s = (packet.duration or 0) * tick_s or usual_s.get(index, 0)
        found[index].add(place, pts_s, dts_s, length_s, shown=not packet.is_discard)
    return {index: timing for index, timing in found.items() if timing.runs}


def shifted(container: InputContainer, track: Track) -> Iterator["av.Packet[Any]"]:
    """Yield a stream's packets, with their times on the output's timeline."""
    stream = container.streams[track.number]
    ticks = {run.first: round(run.shift_s / (stream.time_base or 1)) for run in track.timing.runs}
    shift = 0
    for number, packet in enumerate(packets(container, [stream])):
        shift = ticks.get(number, shift)
        stamps = _stamps(packet, track.timing)
        if stream.type == "audio" and track.timing.is_broadcast and packet.pos is None:
            # Inside a PES packet, FFmpeg works times out from the file's first sample rate.
            stamps = None, None
        packet.pts, packet.dts = (None if t is None else t + shift for t in stamps)
        yield packet


def decoded(stream: Any, source: Iterable["av.Packet[Any]"], tally: Tally) -> Iterator[Any]:
    """Yield the frames that can be had from these packets, and count the damaged ones."""

    def frames(packet: "av.Packet[Any] | None") -> list[Any]:
        try:
            found: list[Any] = stream.codec_context.decode(packet)
        except av.FFmpegError:
            tally.lost += 1
            return []
        tally.frames += len(found)
        tally.damaged += sum(frame.is_corrupt for frame in found)
        return found

    for packet in source:
        yield from frames(packet)
    yield from frames(None)


class Filters:
    """A chain of FFmpeg's video filters, set up for frames like a given one."""

    def __init__(self, like: av.VideoFrame, filters: Iterable[str], **source: str) -> None:
        self._graph = graph = Graph()
        first = graph.add(
            "buffer",
            video_size=f"{like.width}x{like.height}",
            pix_fmt=like.format.name,
            time_base=str(like.time_base),
            colorspace=str(int(like.colorspace)),
            range=str(int(like.color_range)),
            **source,
        )
        chain = (graph.add(*each.split("=", 1)) for each in (*filters, "buffersink"))
        graph.link_nodes(first, *chain).configure()

    def feed(self, frame: av.VideoFrame | None) -> Iterator[av.VideoFrame]:
        """Yield the frames that are ready after this one. `None` ends the input."""
        self._graph.vpush(frame)
        with suppress(av.BlockingIOError, av.EOFError):
            while True:
                yield self._graph.vpull()
