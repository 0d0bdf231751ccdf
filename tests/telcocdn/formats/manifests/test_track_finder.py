"""Segments' times, URLs and keys in seeded manifests, against listing every segment."""

import pickle
import random
from urllib.parse import unquote, urljoin

import pytest

from telcocdn import InputError
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.track_finder import Finder, key_prefix, origin_key, track_keys
from telcocdn.formats.manifests.tracks import transcoding_obstacle

PATTERNS = [
    *("s{n}.m4s", "s1{n}0.m4s", "{n:05d}.m4s", "{t}.m4s", "{n}", "{n}/a.m4s", "{n}-{t}.m4s"),
    *("a%20b{n}.m4s", "é{t}", "s.m4s?n={n}", "{n}.m4s?a=/b", "../{n}.m4s", "http://far/{n}"),
]
IDENTIFIERS = {"{n}": "$Number$", "{n:05d}": "$Number%05d$", "{t}": "$Time$"}


def manifest(*inner):
    reps = "".join(f'<Representation bandwidth="1">{each}</Representation>' for each in inner)
    return f"<MPD><Period><AdaptationSet>{reps}</AdaptationSet></Period></MPD>".encode()


def timed(entries, attributes='media="$Time$" initialization="i"'):
    timeline = f"<SegmentTimeline>{entries}</SegmentTimeline>"
    return f"<SegmentTemplate {attributes}>{timeline}</SegmentTemplate>"


def seeded_track(rng):
    """Return a track, and the URL of each of its segments."""
    time, entries, times = rng.choice([0, 7, 2**60 + 1]), "", []
    for _ in range(rng.randint(2, 9)):
        duration, repeats = rng.choice([1, 10, 300, 2**33]), rng.randrange(3)
        entries += f'<S t="{time}" d="{duration}" r="{repeats}"/>'
        times += [time + step * duration for step in range(repeats + 1)]
        time = times[-1] + duration + rng.choice([0, 5])
    pattern, first, base = rng.choice(PATTERNS), rng.choice([0, 1, 95]), f"/v{rng.randrange(3)}/m"
    names = [pattern.format(n=first + at, t=time) for at, time in enumerate(times)]
    if rng.random() < 0.5:
        for field, identifier in IDENTIFIERS.items():
            pattern = pattern.replace(field, identifier)
        inner = timed(entries, f'media="{pattern}" startNumber="{first}"')
    else:
        names[-1] = rng.choice([names[-1], names[-1], names[0], "http://far/a", "/top"])
        urls = "".join(f'<SegmentURL media="{name}"/>' for name in names)
        inner = f"<SegmentList><SegmentTimeline>{entries}</SegmentTimeline>{urls}</SegmentList>"
    (track,) = read_manifest(manifest(inner), base)
    return track, [urljoin(base, name) for name in names]


@pytest.mark.parametrize("seed", range(5))
def test_keys_and_positions_are_those_of_a_list_of_all_segments(seed):
    rng, finder, places = random.Random(seed), Finder(), {}
    for number in range(80):
        track, urls = seeded_track(rng)
        keys = [(key, at) for at, key in enumerate(map(origin_key, urls)) if key]
        assert [track.url(at) for at in range(len(track))] == urls
        assert [*track_keys(track)] == keys
        prefix = key_prefix(track)
        assert all(key.startswith(prefix) for key, _ in keys)
        assert ("?" in prefix, bool(prefix)) == (False, bool(keys))
        assert {pickle.loads(pickle.dumps(track))} == {track}
        finder.add(track, number)
        for key, at in keys:
            places.setdefault(unquote(key), []).append((number, at))
    for known in places:
        at = rng.randrange(1, len(known))
        for text in known, known[:-1], known + "0", known[:at] + rng.choice("01٣") + known[at:]:
            if key := origin_key(text):
                assert sorted(finder.find(key)) == places.get(unquote(key), [])


def test_a_prefix_reaches_the_number():
    (track,) = read_manifest(manifest(timed('<S d="1"/>', 'media="é/s$Number$?a"')), "/v/m")
    assert key_prefix(track) == "/v/%C3%A9/s"


def test_whole_times_stay_exact_beside_fractional_durations():
    entries = f'<S t="{2**60 + 1}" d="3" r="1"/>' + '<S d="2"/>' * 4 + '<S d="1024.5"/>'
    (track,) = read_manifest(manifest(timed(entries)), "/m")
    assert [track.url(at) for at in (1, 5)] == [f"/{2**60 + 4}", f"/{2**60 + 13}"]
    assert track.timeline.duration(6) == 1024.5


def test_tracks_share_a_long_timeline_of_a_few_bytes_for_each_entry():
    entries = "".join(f'<S d="{180_000 + at % 7}"/>' for at in range(2700))
    respelled, other = entries.replace("/>", ' r="0"/>'), entries.replace("180003", "180002", 1)
    *same, odd = read_manifest(manifest(*map(timed, [entries, entries, respelled, other])), "/m")
    assert len(pickle.dumps(same)) < 12 * 2700
    assert [transcoding_obstacle(each, same[0]) for each in same] == [""] * 3
    assert "not aligned" in transcoding_obstacle(odd, same[0])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
def test_entities_are_refused_in_any_encoding(encoding):
    with pytest.raises(InputError, match="entities"):
        read_manifest('<!DOCTYPE a [<!ENTITY b "c">]><MPD>&b;</MPD>'.encode(encoding), "/m")
