"""Tiny two-rung DASH ladders, and FFmpeg's view of their segments."""

import re
import subprocess

from dash_server.transcoding.codec import transcode
from dash_server.transcoding.rung import Declared
from telcocdn.formats.manifests.dash.mpd import read_manifest

_DASH = (
    "-f dash -seg_duration 1 -adaptation_sets id=0,streams=v "
    "-init_seg_name $RepresentationID$-init.mp4 -media_seg_name $RepresentationID$-$Number$.m4s"
)
_X264 = (
    "-c:v libx264 -threads 1 -sc_threshold 0 -force_key_frames expr:gte(t,n_forced) -forced-idr 1"
)


def run(program, options, folder):
    done = subprocess.run(
        [program, "-v", "error", *options.split()], cwd=folder, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


def nal_units(segment):
    at = segment.index(b"mdat") + 4
    while at < len(segment):
        end = at + 4 + int.from_bytes(segment[at : at + 4])
        yield segment[at + 4 : end]
        at = end


class Ladder:
    """The folder `film` under `root`, with the master 0 and the rung 1 in segments of a second."""

    def __init__(self, root):
        self.folder = root / "film"
        self.folder.mkdir(parents=True)
        self.manifest = self.folder / "manifest.mpd"

    def encode(self, options="", *, rate=30, seconds=2, master="null", rung="null"):
        """`master` and `rung` are filters, and `options` are for the encoders."""
        source = f"-f lavfi -i testsrc2=s=192x108:r={rate}:d={seconds} -map 0 -map 0"
        filters = f"-filter:v:0 {master} -filter:v:1 scale=96:54,{rung} -b:v:0 600k -b:v:1 180k"
        run("ffmpeg", f"{source} {filters} {_X264} {options} {_DASH} manifest.mpd", self.folder)
        return self

    def with_sei(self, master, rung, *, rung_rate=30):
        """Encode 3 s. `master` and `rung` give the SEI payload of a picture's number, or None."""
        for name, size, rate, sei in (0, "192x108", 30, master), (1, "96x54", rung_rate, rung):
            source = f"-f lavfi -i testsrc2=s={size}:r={rate}:d=3"
            plain = run("ffmpeg", f"{source} {_X264} -preset ultrafast -f h264 -", self.folder)
            head, *pictures = re.split(rb"(?=\x00\x00\x01[\x41\x65])", plain)
            for number, picture in enumerate(pictures):
                head += b"\0\0\1\6" + sei(number) + b"\x80" + picture if sei(number) else picture
            (self.folder / f"{name}.h264").write_bytes(head)
        # FFmpeg keeps each picture's captions with it, as it reorders the pictures for B-frames.
        sources = "-i 0.h264 -i 1.h264 -map 0 -map 1 -b:v:0 600k -b:v:1 180k -a53cc 1"
        run("ffmpeg", f"{sources} {_X264} {_DASH} manifest.mpd", self.folder)
        return self

    def edit_manifest(self, pattern, replacement):
        text, count = re.subn(pattern, replacement, self.manifest.read_text())
        assert count
        self.manifest.write_text(text)
        return self

    @property
    def tracks(self):
        return sorted(read_manifest(self.manifest.read_bytes(), "/m"), key=lambda t: -t.bitrate_bps)

    def read(self, url):
        return (self.folder / url.lstrip("/")).read_bytes()

    @property
    def init(self):
        return self.read(self.tracks[1].init.url)

    def original(self, position):
        return self.read(self.tracks[1].url(position))

    def transcoded(self, position, init=None):
        master, rung = self.tracks
        given = self.read(master.init.url), self.read(master.url(position)), init or self.init
        return transcode(*given, rung.bitrate_bps, Declared.of(rung, master, position))

    def pictures(self, *segments, init=None):
        """Return the pictures' times and raw planes, from a decoder that forgives no error."""
        (self.folder / "judged.mp4").write_bytes((init or self.init) + b"".join(segments))
        strict = "-y -xerror -err_detect explode -threads 1 -i judged.mp4 -fps_mode passthrough"
        outputs = "-enc_time_base -1 -f framecrc times -fps_mode passthrough -f rawvideo -"
        planes = run("ffmpeg", f"{strict} {outputs}", self.folder)
        return re.findall(r"(?m)^0, *\d+, *(\d+)", (self.folder / "times").read_text()), planes

    def captions(self, *segments):
        """Return the caption triples in the order of showing, as FFmpeg's decoder finds them."""
        (self.folder / "judged.mp4").write_bytes(self.init + b"".join(segments))
        options = "-f lavfi -i movie=judged.mp4[out0+subcc] -map 0:s -c copy -f data -"
        return run("ffmpeg", options, self.folder)
