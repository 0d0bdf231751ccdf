"""The user's own packaged video on the testbed, and what is refused before it starts."""

import json
import shutil
import subprocess
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from emulation.emulate import emulate
from emulation.media.content import Content, content_beside
from emulation.scaling import Scale, scale_traffic
from telcocdn import InputError, load_scenario
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.scenario.loader import load_catalog, read_scenario
from telcocdn.progress import silent
from telcocdn.workload.sessions import Sessions, streaming_sessions
from tests.support import programs
from tests.support.scenarios import tiny


@pytest.fixture(scope="module")
def videos(ffmpeg, tmp_path_factory):
    """An origin's folder with `my talk`: 4 s with sound, in two rungs."""
    folder = tmp_path_factory.mktemp("own")
    sources = "-f lavfi -i testsrc2=size=256x144:duration=4 -f lavfi -i sine=duration=4"
    subprocess.run(["ffmpeg", "-v", "error", *sources.split(), folder / "my talk.mp4"], check=True)
    options = "--ladder=144p=300kbps,72p=80kbps", "--segment=1 s", f"--out={folder / 'videos'}"
    done = programs.telcocdn("package", folder / "my talk.mp4", *options)
    assert done.returncode == 0, done.stderr
    return folder / "videos"


def segment_files(videos):
    """Return each representation's media files, by name."""
    path = "/my talk/manifest.mpd"
    tracks = read_manifest((videos / path[1:]).read_bytes(), path)
    return {
        t.name: [videos / t.url(n)[1:].replace("%20", " ") for n in range(len(t))] for t in tracks
    }


def one_site(videos, **settings):
    topology = {"sites": [{"name": "A"}], "links": [], "storage": "0 B", "cores": 0}
    return {
        "version": 1,
        "topology": topology | {"ingress": [{"site": "A", "capacity": "9 Mbps", "delay": "0 ms"}]},
        "catalog": str(videos / "catalog.yaml"),
        "demand": {"generator": "zipf", "viewers": 5},
        **settings,
    }


@pytest.mark.testbed
@pytest.mark.thorough
def test_viewers_get_the_files_with_their_sound_and_a_transcoded_rung(videos, tmp_path):
    def snapshot():
        return {path: path.stat().st_mtime_ns for path in [videos, *videos.rglob("*")]}

    files, before = segment_files(videos), snapshot()
    sizes = {name: [path.stat().st_size for path in paths] for name, paths in files.items()}
    video = load_catalog(videos / "catalog.yaml").videos[0]
    (low,) = (rep.name for rep in video.ladder if rep is not video.master)
    (sound,) = (rep.name for rep in video.representations if rep.kind == "audio")
    access = {"rate": "4 Mbps", "delay": "100 ms"}
    document = one_site(videos, viewing={"duration": "5 s", "watch": "4 s", "access": access})
    document["topology"] |= {
        "storage": f"{sum(sizes[video.master.name]) + 1000} B",
        "cores": 1,
        "background": [{"from": "origin", "to": "A", "rate": "1 Mbps"}],
    }
    document["demand"] = {
        "rates": [
            {"site": "A", "video": video.name, "representation": name, "rate": f"{kbps} kbps"}
            for name, kbps in {video.master.name: 3600, low: 200, sound: 800}.items()
        ]
    }
    (tmp_path / "own.json").write_text(json.dumps(document))
    scenario, shares = load_scenario(tmp_path / "own.json"), []
    results = emulate(
        scenario,
        ["cad"],
        lambda step, done: shares.append(done or 0),
        tmp_path / "logs",
        segments=True,
        content=videos,
    )
    (run,), metrics = results.runs, results.runs[0]["metrics"]
    assert (run["failures"], results.testbed["video"], snapshot()) == ([], "own", before)
    assert 0 <= min(shares) < max(shares) <= 1

    drawn = Sessions.join(streaming_sessions(scenario))
    watching = np.flatnonzero(drawn.representation != scenario.catalog.number(f"my talk/{sound}"))
    sessions, segments = results.rows("sessions"), results.rows("segments")
    assert len(watching) < len(drawn.site)
    assert [row["session"] for row in sessions] == watching.tolist()
    assert min(row["startup_s"] for row in sessions) > 0.2  # Several trips over the access link.
    assert Counter(row["session"] for row in segments) == dict.fromkeys(watching.tolist(), 4)
    masters = [row for row in segments if row["representation"] == video.master.name]
    assert {(row["position"], row["bytes"]) for row in masters} == {
        *enumerate(sizes[video.master.name])
    }
    assert metrics["bytes_by_source"]["transcoded"] > 0
    heard = metrics["delivered_bytes"] - sum(row["bytes"] for row in segments)
    assert heard / len(sessions) in (sum(sizes[sound][:4]), sum(sizes[sound]))

    (ingress,) = run["links"]
    assert metrics["span_s"] >= max(5, *(row["arrived_s"] for row in segments))
    assert ingress["background_bytes"] == pytest.approx(125_000 * metrics["span_s"], abs=1)
    assert ingress["bytes"] > ingress["background_bytes"] + metrics["fill_bytes"]
    replay = load_scenario(tmp_path / "logs/cad.json")
    assert len(replay.trace) >= len(segments)


def _truncate(folder):
    segment_files(folder)[load_catalog(folder / "catalog.yaml").videos[0].master.name][
        2
    ].write_text("")


def _edit(old, new):
    def edit(folder):
        manifest = folder / "my talk/manifest.mpd"
        assert old in manifest.read_text()
        manifest.write_text(manifest.read_text().replace(old, new, 1))

    return edit


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (shutil.rmtree, "no such folder"),
        (lambda f: (f / "my talk/manifest.mpd").unlink(), "manifest.mpd: no such file"),
        (lambda f: [*segment_files(f).values()][-1][3].unlink(), r"4\.m4s: no such file"),
        (lambda f: next(f.rglob("*init*")).unlink(), r"init.*: no such file"),
        (_truncate, r"3\.m4s: the file is cut short"),
        (_edit("<Period", "<BaseURL>http://cdn.invalid/</BaseURL><Period"), "no other server"),
        (_edit("<Period", "<BaseURL>.hidden/</BaseURL><Period"), "start with a dot"),
        (_edit('bandwidth="', 'bandwidth="1'), "bps, and not"),
        (_edit('<Representation id="', '<Representation id="x'), "make the catalog again"),
    ],
)
def test_incomplete_content_is_refused_before_anything_starts(videos, tmp_path, damage, cause):
    (tmp_path / "own.json").write_text(json.dumps(one_site(videos)))
    damage(copy := shutil.copytree(videos, tmp_path / "copy"))
    with pytest.raises(InputError, match=cause):
        emulate(load_scenario(tmp_path / "own.json"), ["lru"], silent, content=copy)


def test_the_files_sizes_replace_the_stated_ones(videos):
    catalog = load_catalog(videos / "catalog.yaml")
    (video,), files = catalog.videos, segment_files(videos)
    stale = tuple(replace(rep, size_bytes=1) for rep in video.representations)
    catalog = replace(catalog, videos=(replace(video, representations=stale),))
    sizes = [sum(path.stat().st_size for path in files[rep.name]) for rep in stale]
    assert Content(catalog, videos, silent).catalog.size_bytes.tolist() == sizes


def test_the_content_is_found_beside_the_catalog_or_not_at_all(videos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(videos / "catalog.yaml", "alone.yaml")
    (tmp_path / "own.json").write_text(json.dumps(one_site(videos)))

    def found(source, *overrides):
        return content_beside(load_scenario(source, overrides=overrides).catalog, source, overrides)

    assert found("own.json") == found("own.json", "catalog.segment=1 s") == videos
    assert found("att-east", "catalog=own.json") == videos
    assert found("own.json", "catalog=alone.yaml") is found("att-east") is None


def crowd(link_mbps, viewers=60):
    # The rung `low` has 1 Mbps, and the highest has 4.
    return tiny(sites={"A": (0, 0)}, ingress={"A": link_mbps}, demand={"A news/low": viewers})


def test_own_video_keeps_its_bitrates_and_loses_viewers():
    scenario = read_scenario(crowd(100))
    scaled, scale = scale_traffic(scenario, 1, own_video=True)
    assert (scale, scaled.catalog) == (Scale(viewers=0.1), scenario.catalog)
    assert scaled.topology.ingress[0].capacity_bps == pytest.approx(10e6)


def test_own_video_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"from origin to A has 3 Mbps, less than one stream"):
        scale_traffic(read_scenario(crowd(30)), 1, own_video=True)
    with pytest.raises(InputError, match="this machine carries 3 Mbps"):
        scale_traffic(read_scenario(crowd(100)), 0.5, own_video=True)
    film = crowd(100, viewers=1)
    film["catalog"]["videos"][0]["duration"] = "2 h"
    with pytest.raises(InputError, match="may last 2 h"):
        scale_traffic(read_scenario(film | {"viewing": {"watch": "2 h"}}), 1, own_video=True)
    film["topology"]["sites"][0]["storage"] = "3 GB"
    with pytest.raises(InputError, match="with your own video the caches would hold 3 GB"):
        scale_traffic(read_scenario(film), 1, own_video=True)
