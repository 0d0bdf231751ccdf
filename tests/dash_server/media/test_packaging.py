"""`package` on what broadcasts, phones, editors and screen recorders write.

A recording has one white flash and one beep. The `ffmpeg` program, which the packager does not
encode with, makes it, and finds both again in the output.
"""

import json
import re
import shlex
import subprocess
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from dash_server.media import packaging
from dash_server.media.packaging import sound
from dash_server.media.packaging.clock import Timing, join_splices
from dash_server.media.packaging.manifests import Segment, peak_bps
from telcocdn import InputError
from telcocdn.errors import INPUT_LOG

pytestmark = pytest.mark.usefixtures("ffmpeg", "here")

FOLDER = Path("out/in")
FAST = "-c:v libx264 -preset superfast"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(options):
    command = ["ffmpeg", "-nostdin", "-v", "error", *shlex.split(options)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def picture(length_s, flash_s=99, form="s=96x54"):
    flash = f"drawbox=c=white:t=fill:enable='between(t,{flash_s},{flash_s}+.2)'"
    return f'-f lavfi -i "testsrc2={form}:d={length_s},{flash}"'


def tone(length_s, beep_s=99, rate=48000):
    beep = f"between(t,{beep_s},{beep_s}+.2)*sin(6283*t)"
    return f"""-f lavfi -i "aevalsrc='{beep}':d={length_s}:s={rate}" """


def join(name, *parts):
    Path(name).write_bytes(b"".join(Path(part).read_bytes() for part in parts))


class Played(NamedTuple):
    """The output as a player presents it, with frames and samples end to end."""

    manifest: str
    warnings: str
    frames: np.ndarray
    rate: Fraction
    samples: np.ndarray

    @property
    def flash_s(self):
        return float(int(np.argmax(self.frames.mean(axis=(1, 2)) > 200)) / self.rate)

    @property
    def beep_s(self):
        return np.argmax(np.abs(self.samples) > 2000) / 8000

    @property
    def lengths_s(self):
        stated = re.search(r'mediaPresentationDuration="PT(.*?)S"', self.manifest)[1]
        return float(stated), float(len(self.frames) / self.rate), len(self.samples) / 8000

    @property
    def combs(self):
        """For each frame, how much more a line differs from the next than from the one after."""
        near, far = (np.abs(self.frames[:, n:] - self.frames[:, :-n]) for n in (1, 2))
        return near.mean(axis=(1, 2)) / far.mean(axis=(1, 2)).clip(1e-3)


@pytest.fixture
def play(monkeypatch):
    warnings = []
    monkeypatch.setattr(INPUT_LOG, "warning", lambda _, message: warnings.append(message))

    def package_and_play(name):
        recording = packaging.examine(Path(name))
        manifest = packaging.package(recording, FOLDER, {120: 6e5}, 1, lambda _: None).read_text()
        width, height, rate = (
            re.search(f' {key}="(.*?)"', manifest)[1] for key in ("width", "height", "frameRate")
        )
        Path("sound").touch()
        heard = "-map 0:a -ac 1 -ar 8000 -f s16le -y sound" * ("audio" in manifest)
        seen = run(f"-i {FOLDER}/master.m3u8 {heard} -map 0:v -vsync 0 -pix_fmt gray -f rawvideo -")
        frames = np.frombuffer(seen, np.uint8).reshape(-1, int(height), int(width)).astype(np.int16)
        samples = np.fromfile("sound", np.int16)
        return Played(manifest, "\n".join(warnings), frames, Fraction(rate), samples)

    return package_and_play


BOTH = f"{picture(3, 2)} {tone(3, 2)}"
# The file's suffix, how it is made, when both marks are due, its length, and the warning.
TIMELINES = {
    "nothing odd": ("mp4", BOTH, 2, 3, ""),
    "a dropout in the sound": (
        "mkv", f"{BOTH} -af aselect='not(between(t\\,.5\\,1.5))' -c:a pcm_s16le", 2, 3,
        r"sound has gaps of 1.0\d s in 1 place",
    ),
    "many short dropouts": (
        "mkv", f"{BOTH} -af aselect='mod(n\\,8)' -c:a pcm_s16le", 2, 3, "sound has gaps"
    ),
    "a long dropout in a broadcast's picture": (
        "ts", f"{picture(13, 12)} {tone(13, 12)} -vf select='not(between(t\\,.5\\,11.5))' -vsync 0",
        12, 13, "picture has gaps of 11.00 s",
    ),
    "late sound": ("mp4", f"{picture(3, 2)} -itsoffset 1 {tone(2, 1)}", 2, 3, "sound starts"),
    "a late picture": (
        "ts", f"-itsoffset 1 {picture(2, 1)} {tone(3, 2)} -vsync 0", 2, 3, "picture starts 1.0"
    ),
    "sound outlasts the picture": (
        "mp4", f"{picture(1.4, 1)} {tone(3, 1)}", 1, 3, "picture ends 1.60 s early"
    ),
    "one still picture": ("mp4", f"{picture(0.04, 0)} {tone(3, 0)}", 0, 3, "picture ends"),
    "the picture outlasts the sound": ("mp4", f"{picture(3, 1)} {tone(2, 1)}", 1, 3, "sound ends"),
    # 2**33 ticks of 90 kHz are 95,443.7 s, and FFmpeg starts at 1.4 s.
    "a clock that wraps": ("ts", f"{BOTH} -output_ts_offset 95441", 2, 3, ""),
    "a damaged timestamp": (
        "ts", f"{BOTH} -bsf:v 'setts=pts=PTS+eq(N\\,30)*450000000:dts=DTS'", 2, 3, ""
    ),
    "bursts of frames": (
        "mkv", f"{picture(3, 2, 's=96x54:r=60')} {tone(3, 2)} -vsync 0"
        " -vf select='between(t\\,1.9\\,2.3)+not(mod(n\\,20))+eq(n\\,179)'", 2, 3,
        "made a constant 60 frames",
    ),
    "a poster, a preview and two sounds": (
        "mkv", f"{picture(0.04, 0, 's=192x108')} {picture(3, 1, 's=32x18')} {tone(3, 1)} {BOTH}"
        " -map 0 -map 1 -map 2 -map 3 -map 4 -disposition:a:0 0 -disposition:a:1 default", 2, 3,
        "2 picture streams are left out; stream 3 is.*\n.*1 sound stream is left out; stream 4 is",
    ),
    "two channels in one broadcast": (
        "ts", f"{picture(3, 1, 's=32x18')} {tone(3, 1)} {BOTH} -map 0 -map 1 -map 2 -map 3"
        " -program st=0:st=1 -program st=2:st=3", 2, 3, "stream 3 is the sound",
    ),
}  # fmt: skip


def assert_in_step(played, mark_s, length_s):
    assert (played.flash_s, played.beep_s) == pytest.approx((mark_s, mark_s), abs=0.06)
    assert played.lengths_s == pytest.approx([length_s] * 3, abs=0.1)


@pytest.mark.parametrize("kind", TIMELINES)
def test_sound_and_picture_stay_in_step_and_whole(play, kind):
    suffix, options, mark_s, length_s, warning = TIMELINES[kind]
    run(f"{options} {FAST} in.{suffix}")
    assert_in_step(played := play(f"in.{suffix}"), mark_s, length_s)
    assert re.search(warning or r"\A\Z", played.warnings)


def test_what_an_edit_list_hides_stays_hidden(play):
    run(f"{BOTH} {FAST} whole.mp4")
    run("-ss 1.2 -i whole.mp4 -c copy in.mp4")
    assert_in_step(play("in.mp4"), 0.8, 1.8)


@pytest.mark.parametrize("second", ["-output_ts_offset 500", "-mpegts_start_pid 900"])
def test_a_broadcast_that_changes_everything_at_a_splice(play, second):
    run(f"{picture(1, 99, 's=64x48')} {tone(1)} {FAST} -c:a aac a.ts")
    hd = f"{picture(2, 1.1, 's=160x90:r=50')} {tone(2, 1.1, 32000)}"
    run(f"{hd} {FAST} -c:a aac -ac 6 {second} b.ts")
    join("in.ts", "a.ts", "b.ts")
    assert_in_step(played := play("in.ts"), 2.15, 3.05)  # Each part's sound is 30 ms longer.
    assert (played.rate, played.frames.shape[1:]) == (50, (90, 160))
    # 4:3 is 120 of the 160 pixels wide.
    assert [*np.flatnonzero(played.frames[10].max(axis=0) > 25)[[0, -1]]] == [20, 139]
    for said in "clock jumps in 1 place", "size or shape changes", "6 channels", "rate or channels":
        assert said in played.warnings
    assert not re.search("sound has gaps|left out", played.warnings)


def test_sound_that_a_broadcast_announces_late(play):
    run(f"{picture(9)} {FAST} a.ts")
    run(f"{picture(1, 0.5)} {tone(1, 0.5)} {FAST} b.ts")
    join("in.ts", "a.ts", "b.ts")
    assert_in_step(play("in.ts"), 9.52, 10)


def test_sound_that_begins_just_before_the_pictures_splice_belongs_after_it():
    # Packets 0 to 99 are 4 s of picture. Packet 100 is sound, and from 101 the picture restarts.
    video, audio = Timing(is_broadcast=True), Timing(is_broadcast=True)
    for place in range(200):
        stream = audio if place >= 100 and place % 2 == 0 else video
        time_s = place / 25 if place < 100 else (place - 100) // 2 / 25
        stream.add(place, time_s, time_s, 1 / 25, shown=True)
    assert join_splices([video, audio]) == 1
    assert (audio.start_s, audio.end_s, video.end_s) == pytest.approx((4, 6, 6))


WEAVE = "s=160x120:r=50", "scroll=h=0.02,tinterlace=interleave_top"


@pytest.mark.parametrize(
    ("form", "filters", "options", "rate", "said"),
    [
        (*WEAVE, "-flags +ilme+ildct -top 1 -c:v mpeg2video -q:v 2", 25, "interlaced"),
        (WEAVE[0], f"{WEAVE[1]},setfield=prog", FAST, 25, "interlaced"),
        ("s=160x120:r=24000/1001", "scroll=h=0.02,telecine", FAST, 24000 / 1001, "telecined"),
    ],
)
def test_fields_become_whole_pictures(play, form, filters, options, rate, said):
    run(f"{picture(2, 99, form)} -vf {filters} {options} in.ts")
    played = play("in.ts")
    assert played.combs.max() < 1  # A woven frame has 2 or more.
    assert np.abs(np.diff(played.frames, axis=0)).mean(axis=(1, 2)).min() > 3  # None is repeated.
    assert (float(played.rate), said in played.warnings) == (rate, True)
    assert "scanType" not in played.manifest


@pytest.mark.parametrize(
    ("options", "copying", "size"),
    [
        ("", "-metadata:s:v rotate=90", (96, 54)),
        ("", "-aspect 4:3", (54, 72)),
        ("-vf scale=97:55 -pix_fmt yuv444p10le", "", (54, 96)),
        ("-pix_fmt yuvj420p", "", (54, 96)),
    ],
)
def test_the_picture_looks_as_ffmpeg_shows_the_source(play, options, copying, size):
    run(f"{picture(0.4)} {FAST} {options} made.mp4")
    run(f"-i made.mp4 -c copy {copying} in.mp4")
    shown = run(f"-i in.mp4 -s {size[1]}x{size[0]} -frames 1 -pix_fmt gray -f rawvideo -")
    first = play("in.mp4").frames[0]
    assert np.abs(first - np.frombuffer(shown, np.uint8).reshape(size)).mean() < 3


# ITU-R BT.2408's levels for an 18% grey card and for white, in 10-bit codes.
@pytest.mark.parametrize(("transfer", "codes"), [(16, (397, 573)), (18, (397, 721))])
def test_hdr_is_tone_mapped(play, transfer, codes):
    steps = f"format=yuv420p10le,geq=lum='if(lt(X,48),{codes[0]},{codes[1]})':cb=512:cr=512"
    tags = f"-color_trc {transfer} -color_primaries bt2020 -colorspace bt2020nc"
    run(f'{picture(0.2)} -vf "{steps}" {tags} {FAST} in.mp4')
    played = play("in.mp4")
    # Grey is 26 of white's 203 nits: (26/203)^(1/2.4) = 0.425. White rolls off to 0.75^(1/2.4).
    assert played.frames[0, 20, [20, 70]] == pytest.approx([0.425 * 255, 0.887 * 255], abs=4)
    assert "tone-mapped" in played.warnings
    assert b"colrnclx\0\1\0\1\0\1" in (FOLDER / "0-init.mp4").read_bytes()


def test_captions_are_kept(play):
    message = b"\0\0\0\1\x06\x04\x0e\xb5\x00\x31GA94\x03\xc1\xff\xfc\xc1\xc2\xff\x80"
    plain = run(f"{picture(1, 99, 's=96x54:r=30')} {FAST} -bf 0 -threads 1 -f h264 -")
    Path("in.h264").write_bytes(re.sub(b"\0?\0\0\1[\x41\x65]", lambda m: message + m[0], plain))
    play("in.h264")
    assert (FOLDER / "0-1.m4s").read_bytes().count(b"\xfc\xc1\xc2") == 30


def test_a_truncated_file_is_packaged_as_far_as_it_goes(play):
    run(f"{picture(3, 0.5)} {tone(3, 0.5)} {FAST} -movflags faststart whole.mp4")
    data = Path("whole.mp4").read_bytes()
    Path("in.mp4").write_bytes(data[: len(data) // 2])
    played = play("in.mp4")
    assert (played.flash_s, played.beep_s) == pytest.approx((0.5, 0.5), abs=0.03)
    assert 1 < played.lengths_s[0] < 2
    assert "says that it lasts 3.0 s; is it truncated?" in played.warnings


def test_a_stream_that_stops_decoding_is_refused(play):
    run(f"{picture(1)} {FAST} a.ts -c:v mpeg2video b.ts")
    join("in.ts", "a.ts", "b.ts", "b.ts")
    with pytest.raises(InputError, match=r"in\.ts: only \d+ of the \d+ frames of its picture"):
        play("in.ts")
    assert not [*Path("out").iterdir()]


def test_a_wrong_output_is_not_kept(telcocdn, monkeypatch):
    run(f"{picture(2)} {tone(1)} {FAST} in.mp4")
    monkeypatch.setattr(sound, "_silence", lambda samples: ())
    done = telcocdn("package", "in.mp4", "--out", "out")
    assert done.status == 1
    assert re.search(r"the sound lasts 1\.0\d s, but the source lasts 2\.00 s", done.err)
    assert not [*Path("out").iterdir()]


def test_dash_and_hls_name_the_same_segments(telcocdn):
    ntsc = picture(3.5, 99, "s=96x54:r=30000/1001")
    run(f"{ntsc} {tone(3)} {FAST} -metadata:s:a language=deu in.mp4")
    ladder = "--ladder", "54p=200kbps,32p=50kbps", "--segment", "1 s"
    done = telcocdn("package", "in.mp4", "--out", "100%d $out$", *ladder)
    assert (done.status, "warning: in.mp4: the sound ends" in done.err) == (0, True)
    Path("100%d $out$").rename("out")

    def packets(manifest):
        asked = "-show_entries packet=stream_index,data_hash -show_data_hash md5 -of json"
        listing = subprocess.check_output(["ffprobe", "-v", "error", *asked.split(), manifest])
        return sorted(each["data_hash"] for each in json.loads(listing)["packets"])

    hls, dash = packets(FOLDER / "master.m3u8"), packets((FOLDER / "manifest.mpd").absolute())
    # Two rungs, and 168,168 samples after a frame of priming. FFmpeg's DASH reader stops as soon
    # as one stream ends.
    assert len(hls) == 2 * 105 + 166 < len(dash) + 8
    assert {*dash} <= {*hls}
    mpd, master = ((FOLDER / name).read_text() for name in ("manifest.mpd", "master.m3u8"))
    # 105 frames of 1001/30000 s, in segments of 30; 47 AAC frames make the longest segment.
    assert 'mediaPresentationDuration="PT3.503S" maxSegmentDuration="PT1.003S"' in mpd
    assert mpd.count("<AdaptationSet") == 2
    playlist = (FOLDER / "1.m3u8").read_text()
    assert re.findall(r"#EXTINF:(.*),\n(.*)", playlist) == [
        *((("1.001000", f"1-{number}.m4s")) for number in (1, 2, 3)),
        ("0.500500", "1-4.m4s"),
    ]
    assert "#EXT-X-TARGETDURATION:1\n" in playlist
    assert playlist.endswith("#EXT-X-ENDLIST\n")

    assert re.search(r'MEDIA:TYPE=AUDIO,GROUP-ID="audio",.*LANGUAGE="deu".*URI="2.m3u8"', master)
    profile = (FOLDER / "1-init.mp4").read_bytes().partition(b"avcC")[2][1:4].hex()
    rest = f'CODECS="avc1.{profile},mp4a.40.2",RESOLUTION=56x32,FRAME-RATE=29.970,AUDIO="audio"'
    peak, mean = re.search(
        rf":BANDWIDTH=(\d+),AVERAGE-BANDWIDTH=(\d+),{rest}\n1.m3u8", master
    ).groups()
    bits = 8 * sum(each.stat().st_size for each in FOLDER.glob("[12]-*.m4s"))
    assert int(peak) > int(mean) == pytest.approx(bits / 3.5035, rel=0.01)


def test_a_short_last_segment_counts_only_with_its_neighbour():
    # Alone, the last would make 40,000 bit/s; with the one before, 3,000 bytes in 2.2 s.
    sizes = (Fraction(2), 1000), (Fraction(2), 2000), (Fraction(1, 5), 1000)
    assert peak_bps([Segment("", *each) for each in sizes], 2) == 10910
