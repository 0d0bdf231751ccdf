"""A recording's picture as an encoder wants it: progressive, of one shape and at one rate."""

from collections.abc import Iterator
from fractions import Fraction

import av

from dash_server.media.packaging.colour import UNSPECIFIED, tone_mapping
from dash_server.media.packaging.ladder import Rung, even
from dash_server.media.packaging.reading import Filters, Tally, decoded, shifted
from dash_server.media.packaging.shapes import TIME_BASE, Shape, ShapeReader
from dash_server.media.packaging.source import Recording

_DEINTERLACE = "bwdif=mode=send_frame:deint=interlaced"
_SHORTEST_GAP_S = 0.25


class Picture:
    """The output's frames at the size of the top rung, and a record of how they were made."""

    def __init__(self, recording: Recording, top: Rung) -> None:
        self._recording, self._look, self._top = recording, recording.look, top
        self.tally = Tally()
        self.shapes: set[Shape] = set()
        self.has_fields = False
        """Whether any frame said that it is interlaced."""

    def frames(self) -> Iterator[av.VideoFrame]:
        """Yield the frames of the whole recording. A picture stays until the next one is due."""
        recording, pacer, last = self._recording, None, None
        for last in self._converted():
            pacer = pacer or Filters(last, [f"fps={recording.frame_rate}:start_time=0"])
            if (last.time or 0) < recording.duration_s:
                yield from pacer.feed(last)
        if pacer and last:
            last.pts = round(recording.duration_s / TIME_BASE)
            last.time_base = TIME_BASE
            # It only marks the end, and must not repeat its captions.
            for marker in Filters(last, ["sidedata=delete"]).feed(last):
                yield from pacer.feed(marker)

    def _converted(self) -> Iterator[av.VideoFrame]:
        converter, made_for, due_s = None, None, 0.0
        # Removing pulldown counts frames and ignores their times, so it must begin anew at a gap.
        step_s = float(Fraction(4, 5) / self._look.frame_rate)
        for shape, frame in self._decoded():
            self.has_fields |= frame.interlaced_frame
            time_s = frame.time or 0.0
            slipped = self._look.is_telecined and abs(time_s - due_s) > 1.5 * step_s
            if not converter or made_for != (shape, self.has_fields) or slipped:
                yield from converter.feed(None) if converter else ()
                rate = f"{self._look.frame_rate * Fraction(5, 4) if self._look.is_telecined else 0}"
                converter = Filters(frame, self._filters(shape), frame_rate=rate)
                made_for, due_s = (shape, self.has_fields), time_s
                self.shapes.add(shape)
            due_s += step_s
            yield from converter.feed(frame)
        yield from converter.feed(None) if converter else ()

    def _decoded(self) -> Iterator[tuple[Shape, av.VideoFrame]]:
        track, tally, previous_s = self._recording.picture, self.tally, None
        step_s = float(1 / self._look.frame_rate)
        with track.file.open() as container:
            stream = container.streams[track.number]
            assert isinstance(stream, av.VideoStream)
            stream.codec_context.thread_type = "AUTO"
            reader = ShapeReader(stream)
            for frame in decoded(stream, shifted(container, track), tally):
                shape, time_s = reader.read(frame), frame.time
                if previous_s is None:
                    tally.start_s = previous_s = time_s
                elif time_s < previous_s:
                    tally.dropped_s += step_s
                elif (gap_s := time_s - previous_s - step_s) > max(_SHORTEST_GAP_S, step_s):
                    tally.gaps += 1
                    tally.filled_s += gap_s
                previous_s = max(previous_s, time_s)
                tally.end_s = max(tally.end_s, float(reader.next_s))
                yield shape, frame

    def _filters(self, shape: Shape) -> Iterator[str]:
        look, top, colour = self._look, self._top, self._look.colour
        if look.is_telecined:
            yield from ("idet", "fieldmatch", _DEINTERLACE, "decimate")
        elif look.is_combed:
            yield from ("idet", _DEINTERLACE)
        elif self.has_fields:
            yield _DEINTERLACE
        yield from shape.turn
        # Bars keep a picture of another shape from being stretched.
        wider = shape.aspect / look.aspect
        wider = Fraction(1) if abs(wider - 1) < 0.02 else wider
        width = min(top.width, even(top.width * wider))
        height = min(top.height, even(top.height / wider))
        size = f"{width}:{height}"
        if shape.colour.is_hdr:
            yield from (f"scale={size}", *tone_mapping(shape.colour))
        # Samples without a stated matrix are left as they are.
        matrix = shape.colour.for_players().matrix
        if UNSPECIFIED not in (matrix, colour.matrix):
            matrix = colour.matrix
        yield f"scale={size}:out_range=tv" + f":out_color_matrix={matrix}" * (matrix != UNSPECIFIED)
        yield from ("format=yuv420p", f"pad={top.width}:{top.height}:-1:-1", "setsar=1")
        yield (
            f"setparams=field_mode=prog:range=tv:colorspace={colour.matrix}"
            f":color_primaries={colour.primaries}:color_trc={colour.transfer}"
        )
        yield f"settb={TIME_BASE}"
