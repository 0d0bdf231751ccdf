"""Demand from a table or a trace, and planners replayed on a trace."""

import random
from collections import OrderedDict

import pytest

from telcocdn import InputError, load_scenario, simulate
from telcocdn.plugins import plugin_names
from telcocdn.workload.sessions import Sessions, streaming_sessions
from tests.support.samples import LOGS

LADDER = [
    {"name": "high", "bitrate": "800 kbps"},
    {"name": "low", "bitrate": "200 kbps", "cpu": "0.1 s"},
]
CATALOG = {
    "segment": "2 s",
    "videos": [{"name": n, "duration": "20 s", "representations": LADDER} for n in ("news", "010")],
}


@pytest.fixture
def scenario(write):
    def load(demand, catalog=CATALOG, **more):
        document = {"version": 1, "topology": "diamond", "catalog": catalog, "demand": demand}
        return load_scenario(write("scenario.json", document | more))

    return load


def rates(scenario):
    names, keys = scenario.topology.names, scenario.catalog.keys
    return {
        f"{names[site]} {keys[rep]}": scenario.demand_bps[site, rep]
        for site, rep in zip(*scenario.demand_bps.nonzero(), strict=True)
    }


def sessions(scenario):
    columns = (column.tolist() for column in Sessions.join(streaming_sessions(scenario)))
    return [
        (start_s, scenario.topology.names[site], scenario.catalog.keys[rep], first, count)
        for start_s, site, rep, first, count in zip(*columns, strict=True)
    ]


@pytest.mark.parametrize(
    "table",
    [
        "site,video,representation,rate\neast,010,high,1.6 Mbps\neast,010,low,400 kbps\n",
        "Peak hour\n\n Site ;Video;Rate (Mbps)\neast;010;1,5\n;;\neast;010;0,5\n",
        "site\tvideo\tviewers\neast\t010\t4\n",
        "hour,site,video,viewers\n1,east,010,1\n2,east,010,7\n",
        "date,hour,site,video,viewers\n2030-01-01,20,east,010,1\n2030-01-02,20,east,010,7\n",
    ],
)
def test_a_demand_table(write, scenario, table):
    assert rates(scenario(write("demand.csv", table))) == {
        "east 010/high": 1.6e6,
        "east 010/low": 4e5,
    }


def test_a_table_of_totals_keeps_each_sites_total(write, scenario):
    loaded = scenario(write("demand.csv", "pop,traffic\neast,3 Mbps\nwest,1 Mbps\n"))
    totals = dict(zip(loaded.topology.names, loaded.demand_bps.sum(axis=1), strict=False))
    assert totals == pytest.approx({"west": 1e6, "north": 0, "south": 0, "east": 3e6})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("eastt,news,1 Mbps", "did you mean 'east'"),
        ("east,new,1 Mbps", "did you mean 'news'"),
        ("east,news,1 MB/s", "rate"),
        ("east,news,", "rate"),
    ],
)
def test_a_bad_row_of_demand_is_refused(write, scenario, row, message):
    with pytest.raises(InputError, match=f"demand.csv: line 2: .*{message}"):
        scenario(write("demand.csv", f"site,video,rate\n{row}\n"))


def test_a_trace_of_sessions_is_sorted_and_its_mean_is_the_demand(write, scenario):
    table = "time,site,object,duration\n130,east,news/low,10\n100,west,news,0:00:20\n"
    loaded = scenario(write("trace.csv", table))
    assert sessions(loaded) == [(0, "west", "news/high", 0, 10), (30, "east", "news/low", 0, 5)]
    # Over 40 s, one watches for half of the time and the other for a quarter.
    assert rates(loaded) == pytest.approx({"west news/high": 4e5, "east news/low": 5e4})


def test_the_longest_prefix_places_a_viewer(write, scenario):
    write("nets.csv", "prefix,site\n192.0.0.0/8,north\n192.0.2.0/24,east\n2001:db8::/32,south\n")
    demand = {"trace": write("a.log", LOGS["combined.log"]), "prefixes": "nets.csv"}
    loaded = scenario(demand, {"generator": "trace"})
    assert sessions(loaded) == [
        (0, "east", "/a.mp4/only", 0, 1),
        (23, "south", "/a.mp4/only", 0, 1),
    ]
    assert loaded.trace.about["left_out"] == {"by a client outside the prefixes": 1}


MANIFEST = """<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT20S"><Period>
<AdaptationSet mimeType="video/mp4"><SegmentTemplate duration="2" startNumber="5"
 initialization="$Bandwidth$/i.mp4" media="$Bandwidth$/$Number%03d$.m4s"/>
<Representation id="high" bandwidth="800000"/><Representation id="low" bandwidth="200000"/>
</AdaptationSet></Period></MPD>"""


def test_manifests_map_urls_to_segments(write, scenario, tmp_path):
    (tmp_path / "www").mkdir()
    for video in "news", "010":
        write(f"www/{video}/manifest.mpd", MANIFEST)
    urls = [
        "/news/800000/005.m4s",
        "https://tv.example/010/200000/014.m4s?token=1",
        "/010/200000/015.m4s",
        "/news/manifest.mpd",
        "/news/800000/i.mp4",
    ]
    for time, url in enumerate(urls):
        write(f"logs/{time}.csv", f"time,site,url\n{time},east,{url}\n")
    loaded = scenario({"trace": "logs/*.csv", "manifests": "www"})
    assert sessions(loaded) == [(0, "east", "news/high", 0, 1), (1, "east", "010/low", 9, 1)]
    assert loaded.trace.about["left_out"] == {
        "for a manifest or an init segment": 2,
        "for what no manifest lists": 1,
    }


def test_ranges_that_a_log_does_not_state_are_no_hits(write, scenario):
    rows = "time,url,size,status,range\n1,/a,9,206,\n2,/a,9,206,\n3,/a,9,206,0-8\n4,/a,9,206,9-17\n"
    loaded = scenario(write("trace.csv", rows), None)
    assert [each[2] for each in sessions(loaded)] == ["/a [0-8]/only", "/a [9-17]/only"]
    assert loaded.trace.about["left_out"] == {"for a byte range that the log does not state": 2}


def test_broken_off_transfers_count_in_full_with_a_warning(write, scenario, caplog):
    loaded = scenario(write("trace.csv", "time,url,size\n1,/a,100\n2,/a,60\n"), None)
    assert loaded.catalog.size_bytes.tolist() == [100]
    assert "25% more bytes than the log" in caplog.text


def test_a_log_that_fits_no_video_names_the_cure(write, scenario):
    with pytest.raises(InputError, match=r"(?s)none of the requests.*demand\.manifests"):
        scenario(write("a.log", LOGS["combined.log"]))


def test_lru_on_a_shuffled_trace_equals_a_plain_lru(write, scenario):
    rng = random.Random(1)
    objects = [int(rng.paretovariate(0.4)) for _ in range(2000)]
    held, misses = OrderedDict(), 0
    for each in objects:
        misses += not held.pop(each, False)
        held[each] = True
        if len(held) > 20:
            held.popitem(last=False)
    rows = [f"{time},west,{each},1000\n" for time, each in enumerate(objects)]
    rng.shuffle(rows)
    write("trace.csv", "time,site,object,size\n" + "".join(rows))
    topology = {"from": "diamond", "storage": "20 kB"}
    (row,) = simulate(scenario("trace.csv", None, topology=topology), "lru").rows()
    assert (row["delivered_bytes"], row["interdomain_bytes"]) == (2000 * 1000, misses * 1000)


@pytest.mark.parametrize("knows", ["expected", "perfect", "forecast", "weekly"])
def test_every_planner_delivers_a_whole_trace(write, scenario, knows):
    rows = (
        f"{n * 20},{('east', 'west')[n % 2]},{('news', '010/low')[n % 3 > 0]}\n" for n in range(9)
    )
    planning = {"period": "1 min", "history": "1 min", "demand": knows}
    loaded = scenario(write("trace.csv", "time,site,object\n" + "".join(rows)), planning=planning)
    delivered = {r["planner"]: r["delivered_bytes"] for r in simulate(loaded, PLANNERS).rows()}
    assert delivered == dict.fromkeys(PLANNERS, 3 * 2e6 + 6 * 5e5)


PLANNERS = plugin_names("planner")
