"""Transcoded segments beside the origin's, both judged by the system's FFmpeg."""

import re
import struct
import subprocess

import numpy as np
import pytest

from dash_server.transcoding.mp4 import UnfitRungError, box
from tests.support.ladders import Ladder, nal_units, run
from tests.support.marks import lacking
from tests.support.nginx import TOOLS

BT709 = "setparams=color_primaries=bt709:color_trc=bt709:colorspace=bt709"


@pytest.fixture
def ladder(ffmpeg, tmp_path):
    return Ladder(tmp_path)


def worst_psnr(ours, theirs):
    one, other = (np.frombuffer(p, np.uint8).reshape(-1, 96 * 81) / 255 for p in (ours, theirs))
    assert one.shape == other.shape
    return -10 * np.log10(((one - other) ** 2).mean(axis=1).max())


def assert_stands_in(ladder, position=1):
    """Between the origin's segments, a transcoded one shows the same at the same times."""
    theirs = [ladder.original(each) for each in range(len(ladder.tracks[1]))]
    ours = [*theirs[:position], made := ladder.transcoded(position), *theirs[position + 1 :]]
    (our_times, our_planes), (times, planes) = ladder.pictures(*ours), ladder.pictures(*theirs)
    assert our_times == times != []
    assert worst_psnr(our_planes, planes) > 31
    return [unit[0] & 31 for unit in nal_units(made)]


@pytest.mark.parametrize(
    "settings",
    [
        {"options": "-profile:v:1 baseline -level:v:1 1b"},
        {"options": "-profile:v:1 main -x264-params:v:1 sps-id=5:constrained-intra=1"},
        {"options": "-x264-params:v:1 cqm=jvt:chroma-qp-offset=7:cabac=0"},
        {"options": "-g:v:1 1", "rate": 5},
        {"master": f"{BT709},setsar=4/3", "rung": f"{BT709},setsar=4/3"},
        {"master": "scale=out_range=full,format=yuvj420p"},
        {"rung": "scale=out_range=full,format=yuvj420p"},
    ],
    ids=str,
)
def test_under_avc1_a_segment_decodes_with_the_init_segment_alone(ladder, settings):
    assert set(assert_stands_in(ladder.encode(**settings))) <= {1, 5}


def test_under_avc3_a_segment_brings_the_rungs_parameter_sets(ladder):
    ladder.encode("-tag:v avc3")
    assert assert_stands_in(ladder)[:3] == [7, 8, 5]
    assert all(unit in ladder.init for unit in [*nal_units(ladder.transcoded(0))][:2])


def from_bits(text):
    bits = text.replace(" ", "") + "1"
    return int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8))


@pytest.mark.parametrize("cabac", [0, 1])
def test_the_pixels_do_not_depend_on_how_another_encoder_spells_its_headers(ladder, cabac):
    ladder.encode(f"-profile:v:1 main -level:v:1 3 -x264-params:v:1 cabac={cabac}:psy=0")
    # Main at level 3; id 2; 9-bit frame numbers; 4-bit picture order; 3 references; 6 by 4
    # macroblocks, progressive, less 10 lines; no VUI.
    sps = b"\x67\x4d\x00\x1e" + from_bits("011 00110 1 1 00100 0 00110 00100 1 1 1 1 1 1 00110 0")
    # Id 6; bottom field order; 2 references; weights; quantiser 29; no deblocking control; a count
    # of redundant pictures. x264 writes few of these.
    pps = b"\x68" + from_bits(f"00111 011 {cabac} 1 1 010 1 1 00 00110 1 1 0 0 1")
    at = ladder.init.index(b"avcC") - 4
    end = at + int.from_bytes(ladder.init[at : at + 4])
    sets = b"\1\x4d\0\x1e\xff\xe1" + len(sps).to_bytes(2) + sps + b"\1" + len(pps).to_bytes(2) + pps
    init = ladder.init[:at] + box(b"avcC", sets.ljust(end - at - 8, b"\0")) + ladder.init[end:]
    assert len(init) == len(ladder.init)
    foreign, usual = ladder.transcoded(1, init), ladder.transcoded(1)
    assert foreign != usual
    assert ladder.pictures(foreign, init=init) == ladder.pictures(usual)


@pytest.mark.parametrize(
    ("rate", "rung", "seconds", "pictures"),
    [
        (30, "fps=15", 3, 15),
        (30, "fps=15", 1.7, 11),  # The last segment has 21 of the master's.
        ("60000/1001", "fps=15000/1001", 2, 15),
        (50, "fps=20", 2, 20),
    ],
)
def test_a_rung_keeps_its_own_frame_rate(ladder, rate, rung, seconds, pictures):
    ladder.encode(rate=rate, rung=rung, seconds=seconds)
    assert len(assert_stands_in(ladder)) == pictures


def test_a_varying_frame_rate_is_kept(ladder):
    bursts = r"select=lt(mod(n\,30)\,7)+not(mod(n\,5))"  # 0 to 6, 10, 15, 20 and 25 of each 30
    ladder.encode("-fps_mode vfr", master=bursts, rung=bursts, seconds=3)
    assert len(assert_stands_in(ladder)) == 11


def test_the_init_segment_may_be_alone_in_stating_the_frame_rate(ladder):
    ladder.encode(rung="fps=10").edit_manifest(r' \w*rameRate="[^"]*"', "")
    assert len(assert_stands_in(ladder)) == 10


def test_a_ladder_of_shaka_packagers(ladder):
    if not (TOOLS / "packager").exists():
        lacking("Shaka Packager is not installed")
    x264 = "-force_key_frames expr:gte(t,n_forced) -sc_threshold 0 -threads 1"
    outputs = f"{x264} -b:v 600k 0.mp4 {x264} -vf scale=96:54,fps=15 -b:v 180k 1.mp4"
    run("ffmpeg", f"-f lavfi -i testsrc2=s=192x108:r=30:d=3 {outputs}", ladder.folder)
    streams = (
        f"in={n}.mp4,stream=video,init_segment={n}-init.mp4,segment_template={n}-$Number$.m4s"
        for n in "01"
    )
    options = "--segment_duration 1 --generate_static_live_mpd --mpd_output manifest.mpd"
    command = [TOOLS / "packager", *streams, *options.split()]
    subprocess.run(command, cwd=ladder.folder, check=True, capture_output=True)
    assert assert_stands_in(ladder) == [5] + [1] * 14


def test_an_interlaced_master_is_deinterlaced(ladder):
    # Successive fields are black and white. Scaled as one picture, they would blend to grey.
    fields = r"geq=lum=40+160*mod(Y\,2):cb=128:cr=128,setfield=tff"
    ladder.encode("-flags:v:0 +ildct", master=fields, rate=5)
    _, planes = ladder.pictures(ladder.transcoded(1))
    luma = np.frombuffer(planes, np.uint8).reshape(5, -1)[:, : 96 * 54]
    assert luma.mean() == pytest.approx(40, abs=5)


def test_the_bitrate_stays_within_the_level(ladder):
    ladder.encode("-profile:v:1 baseline -level:v:1 1", master="noise=alls=60:allf=t")
    # Level 1 allows 64 kbit/s, and a second's buffer more. The manifest says 180.
    assert 8 * len(ladder.transcoded(1)) < 2 * 64_000


def caption(triples):
    body = b"\xb5\x001GA94\x03" + bytes([0xC0 | len(triples) // 3, 0xFF]) + triples + b"\xff"
    return bytes([4, len(body)]) + body


def spoken(number):
    """A pair of CEA-608 and one of CEA-708, which both tell the picture's number."""
    return bytes([0xFC, 0x20 + number, 0x80, 0xFE, 0x41, 0x20 + number])


@pytest.mark.parametrize(("rung_rate", "padding"), [(30, 0), (15, 0), (10, 18)])
def test_captions_that_begin_late_arrive_whole_and_in_order(ladder, rung_rate, padding):
    def sei(number):
        return number >= 40 and caption(spoken(number) + b"\xfa\1\1" * padding)

    ladder.with_sei(sei, lambda number: None, rung_rate=rung_rate)
    made = [ladder.transcoded(position) for position in range(3)]
    found = ladder.captions(*made).replace(b"\xfa\1\1", b"")
    assert found == b"".join(map(spoken, range(40, 90)))
    assert [segment.count(b"GA94") for segment in made[::2]] == [0, rung_rate]


def test_events_stay_ahead_of_the_fragment(ladder):
    event = box(b"emsg", struct.pack(">IIQII", 1 << 24, 1000, 1500, 0, 7), b"urn:x\0\0", b"ad")
    path = ladder.encode().folder / "0-2.m4s"
    path.write_bytes(re.sub(rb"(?s)(?=....moof)", lambda _: event, path.read_bytes(), count=1))
    made = ladder.transcoded(1)
    assert made.index(event) + len(event) + 4 == made.index(b"moof")
    assert len(ladder.pictures(made)[0]) == 30


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"options": "-flags:v:1 +ildct", "rung": "scale=96:52"}, "interlacing"),
        ({"options": "-x264-params:v:1 cqm4iy=" + ",".join(["20"] * 16)}, "custom quantisation"),
        ({"options": "-level:v:1 1", "rate": 100}, "exceed its level, 1"),
        ({"master": "fps=15"}, "30, is above the master's 15"),
        ({"rung": "fps=12.5"}, "do not fill"),
        ({"master": BT709, "rung": "setparams=colorspace=smpte170m"}, "colour matrix"),
        ({"master": "setparams=color_trc=arib-std-b67"}, "colour transfer"),
        ({"rung": "format=yuv444p"}, "4:2:0"),
    ],
    ids=str,
)
def test_what_cannot_be_kept_is_refused(ladder, settings, cause):
    with pytest.raises(UnfitRungError, match=cause):
        ladder.encode(**settings).transcoded(0)


def test_a_rung_that_is_cropped_or_turned_is_refused(ladder):
    init = ladder.encode().init
    narrow = init.replace(b"pasp" + struct.pack(">II", 1, 1), b"pasp" + struct.pack(">II", 3, 4))
    with pytest.raises(UnfitRungError, match=r"1\.33:1, is not the master's 1\.78:1"):
        ladder.transcoded(0, narrow)
    upright, upside_down = (struct.pack(">5i", one, 0, 0, 0, one) for one in (2**16, -(2**16)))
    with pytest.raises(UnfitRungError, match="rotated"):
        ladder.transcoded(0, init.replace(upright, upside_down))


def test_a_manifest_must_not_promise_less_than_the_init_segment_needs(ladder):
    ladder.encode("-level:v:1 3")
    for codecs in "42c01e", "640015":
        with pytest.raises(UnfitRungError, match=f"{codecs}, .* High profile at level 3$"):
            ladder.edit_manifest(r"avc1\.\w+", f"avc1.{codecs}").transcoded(0)
    assert ladder.edit_manifest(r"avc1\.\w+", "avc1.640028").transcoded(0)
