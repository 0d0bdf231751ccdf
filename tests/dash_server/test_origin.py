"""The origin, on a folder into which an encoder writes."""

import os
import time

import pytest
import requests

PLAYLIST = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n1.ts\n"
HLS, DASH = "application/vnd.apple.mpegurl", "application/dash+xml"


@pytest.fixture
def origin(servers, tmp_path):
    return servers.origin(tmp_path).url


@pytest.mark.parametrize(
    ("name", "text", "kind", "lifetime"),
    [
        ("a.m3u8", PLAYLIST, HLS, "max-age=1"),
        ("a.m3u8", f"{PLAYLIST}#EXT-X-ENDLIST\n", HLS, None),
        ("a.m3u8", "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nb.m3u8\n", HLS, None),
        ("a.mpd", "<?xml version='1.0'?>\n<MPD id='1'\n\ttype='dynamic'/>", DASH, "max-age=1"),
        ("a.mpd", '<MPD type="static"><Period type="dynamic"/></MPD>', DASH, None),
        ("1.ts", PLAYLIST, "video/mp2t", None),
    ],
)
def test_only_a_live_manifest_has_a_short_lifetime(origin, tmp_path, name, text, kind, lifetime):
    (tmp_path / name).write_text(text)
    got = requests.get(f"{origin}/{name}")
    assert (got.text, got.headers["Content-Type"]) == (text, kind)
    again = requests.get(got.url, headers={"If-None-Match": got.headers["ETag"]})
    assert again.status_code == 304
    assert got.headers.get("Cache-Control") == again.headers.get("Cache-Control") == lifetime


def test_a_segment_is_sent_while_it_is_written_and_its_bytes_count(origin, tmp_path):
    aside = tmp_path / "1.m4s.tmp"
    aside.write_bytes(b"first")
    assert requests.head(f"{origin}/1.m4s", timeout=20).status_code == 200
    with requests.get(f"{origin}/1.m4s", stream=True, timeout=20) as got:
        assert got.headers["Transfer-Encoding"] == "chunked"
        chunks = got.iter_content(None)
        assert next(chunks) == b"first"
        with aside.open("ab") as file:
            file.write(b"second")
        aside.rename(tmp_path / "1.m4s")
        assert b"".join(chunks) == b"second"
    assert requests.get(f"{origin}/_telcocdn/status").json() == {"responses": 2, "bytes": 11}


@pytest.mark.parametrize("fate", [os.unlink, lambda path: os.utime(path, (0, time.time() - 60))])
def test_a_segment_that_its_encoder_abandons_never_looks_whole(origin, tmp_path, fate):
    (tmp_path / "1.m4s.tmp").write_bytes(b"first")
    with requests.get(f"{origin}/1.m4s", stream=True, timeout=20) as got:
        chunks = got.iter_content(None)
        assert next(chunks) == b"first"
        fate(tmp_path / "1.m4s.tmp")
        with pytest.raises(requests.exceptions.ChunkedEncodingError):
            next(chunks)
    assert requests.get(f"{origin}/1.m4s").status_code == 404


def test_bytes_are_counted_by_folder(origin, tmp_path):
    (tmp_path / "a b").mkdir()
    for name in "a b/1.ts", "a b/2.ts", "3.ts":
        (tmp_path / name).write_bytes(bytes(10))
        requests.get(f"{origin}/{name}")
    requests.get(f"{origin}/missing/1.ts")
    assert requests.get(f"{origin}/_telcocdn/folders").json() == {"/a b/": 20, "/": 10}


def test_half_a_manifest_is_not_served(origin, tmp_path):
    (tmp_path / "a.mpd.tmp").write_text("<MPD")
    assert requests.get(f"{origin}/a.mpd", timeout=20).status_code == 404
