"""The packager, which encodes a video file as a DASH and HLS ladder with FFmpeg."""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from dash_server.media.packaging.manifests import write_manifests
from telcocdn.errors import InputError, RunError, at
from telcocdn.model.units import RATE

MAX_FRAME_RATE = 60

# A playlist that poses as a video must not lead FFmpeg to the network.
_INPUT = "-v", "error", "-protocol_whitelist", "file", "-i"
_RUNG = re.compile(r"\s*([0-9]{2,4})p?\s*=(.+)")
# Without a stated shape of pixel, rungs that round differently would conflict in the muxer.
_SHAPE = "setsar=sar:max=65535"
_AUDIO = "-c:a aac -b:a 128k -ac 2 -ar 48000"


class SourceVideo(NamedTuple):
    """A video file to be packaged, as ffprobe describes it."""

    path: Path
    stream: int
    lines: int
    """The picture's shorter side."""
    frame_rate: Fraction
    duration_s: float
    has_sound: bool


def read_ladder(text: str) -> dict[int, float]:
    """Return bitrates by number of lines."""
    ladder = {}
    for rung in text.split(","):
        if not (found := _RUNG.fullmatch(rung)):
            raise InputError(f"{rung!r:.40} is not a rung; write it like 720p=3Mbps")
        lines, bitrate = int(found[1]), RATE.parse(found[2])
        if lines % 2 or lines < 16 or lines in ladder or not 1e4 <= bitrate <= 5e8:
            raise InputError(
                f"{rung!r} needs its own even number of lines, and 10 kbps to 500 Mbps"
            )
        ladder[lines] = bitrate
    return ladder


def examine(path: Path) -> SourceVideo:
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise RunError("FFmpeg is not installed; install the package `ffmpeg`")
    with at(path):
        if not path.is_file():
            raise InputError("no such file")
        shown = "-show_streams", "-show_format", "-of", "json"
        done = subprocess.run(["ffprobe", *_INPUT, path.absolute(), *shown], capture_output=True)
        if done.returncode:
            raise InputError(f"FFmpeg cannot read it: {_last_lines(done.stderr)}")
        probed = json.loads(done.stdout.decode(errors="replace"))
        for each in probed["streams"]:
            if each.get("height", 0) >= 2 and not each["disposition"]["attached_pic"]:
                rates = (each[key] for key in ("avg_frame_rate", "r_frame_rate"))
                rate = next((Fraction(r) for r in rates if "0" not in r.split("/")), Fraction(25))
                while rate > MAX_FRAME_RATE:
                    rate /= 2
                duration_s = float(probed["format"].get("duration", 0))
                sound = any(other.get("codec_type") == "audio" for other in probed["streams"])
                lines, rate = min(each["width"], each["height"]), rate.limit_denominator(1001)
                return SourceVideo(path, each["index"], lines, rate, duration_s, sound)
        raise InputError("has no video")


def _fitting(ladder: Mapping[int, float], lines: int) -> dict[int, float]:
    """Return the rungs that need no upscaling, and one for a picture between two rungs."""
    kept, own = {rung: rate for rung, rate in ladder.items() if rung <= lines}, lines - lines % 2
    above = min(ladder.keys() - kept, default=None)
    if above and own > 1.1 * max(kept, default=0):
        kept[own] = max(ladder[above] * (own / above) ** 1.5, 1.1 * max([1e4, *kept.values()]))
    return dict(sorted(kept.items(), reverse=True))


def _options(footage: SourceVideo, ladder: Mapping[int, float], segment_s: float) -> Iterator[str]:
    rate = footage.frame_rate
    for number, (lines, bitrate) in enumerate(_fitting(ladder, footage.lines).items()):
        size = f"w='2*round({lines}*max(dar,1)/2)':h='2*round({lines}/min(dar,1)/2)'"
        yield f"-map 0:{footage.stream} -filter:v:{number} fps={rate},{_SHAPE},scale={size}"
        kbps = round(bitrate / 1000)
        yield f"-b:v:{number} {kbps}k -maxrate:v:{number} {kbps}k -bufsize:v:{number} {2 * kbps}k"
    frames = max(1, round(segment_s * rate))
    yield f"-c:v libx264 -preset faster -pix_fmt yuv420p -g {frames} -sc_threshold 0"
    yield f"-map 0:a:0 {_AUDIO}" if footage.has_sound else ""
    # FFmpeg cuts at the first key frame after this much.
    yield f"-f dash -use_timeline 1 -seg_duration {frames / rate - 1e-4:.6f} -map_metadata -1"
    yield "-init_seg_name $RepresentationID$-init.mp4"
    yield "-media_seg_name $RepresentationID$-$Number$.m4s"


def package(
    footage: SourceVideo,
    folder: Path,
    ladder: Mapping[int, float],
    segment_s: float,
    report: Callable[[float], None],
) -> Path:
    """Make the folder whole or not at all, and return its manifest."""
    options = " ".join(_options(footage, ladder, segment_s)).split()
    options += "-adaptation_sets", "id=0,streams=v" + " id=1,streams=a" * footage.has_sound
    command = ["ffmpeg", "-nostdin", "-progress", "-", *_INPUT, str(footage.path.absolute())]
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as aside,
            tempfile.TemporaryFile() as errors,
        ):
            (made := Path(aside, "video")).mkdir()
            with subprocess.Popen(
                [*command, *options, "manifest.mpd"],
                cwd=made,
                stdout=subprocess.PIPE,
                stderr=errors,
            ) as process:
                for line in process.stdout or ():
                    if (done := re.match(rb"out_time_us=([0-9]+)", line)) and footage.duration_s:
                        report(int(done[1]) / 1e6 / footage.duration_s)
            errors.seek(0)
            if process.returncode or not (made / "0-1.m4s").exists():
                raise RunError(f"{footage.path}: FFmpeg failed: {_last_lines(errors.read())}")
            write_manifests(made)
            made.rename(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return folder / "manifest.mpd"


def _last_lines(log: bytes) -> str:
    lines = log.decode(errors="replace").strip().splitlines()[-3:]
    return "; ".join(line[-300:] for line in lines) or "no frame was read"
