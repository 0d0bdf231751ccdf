"""The keys `access`, `qoe` and `model` of `viewing`, and the files of bandwidth traces."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from telcocdn import load_scenario
from telcocdn.formats import bandwidth_trace
from telcocdn.formats.scenario import access
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from telcocdn.sweeps.grid import make_grid, parse_axis
from tests.support.scenarios import triangle

SABRE = [
    {"duration_ms": 1500, "bandwidth_kbps": 2000, "latency_ms": 40},
    {"duration_ms": 0, "bandwidth_kbps": 9, "latency_ms": 9},
    {"duration_ms": 500, "bandwidth_kbps": 0, "latency_ms": 100},
    {"duration_ms": 500, "bandwidth_kbps": 500.5, "latency_ms": 40, "note": "tunnel's end"},
]
LINK = (1.5, 2, 2.5), (3e6, 3e6, 3_250_250), (0.04, 0.1, 0.04)
HEADER = "time,rate (Mbps)\n"


def steady(mbps):
    return f"{HEADER}0,{mbps}\n"


def scenario(write, viewing, name="s.json"):
    return write(name, triangle() | {"viewing": viewing})


def rates_mbps(*arguments, **options):
    (kind,) = load_scenario(*arguments, **options).viewing.access
    return [link.bits[-1] / 1e6 for link in kind.links]


def timed(*times):
    rows = zip(times, ["2,40", "0,100", "0.5005,40"], strict=True)
    return "Timestamp,Throughput [Mbit/s],RTT (ms)\n" + "".join(f"{t},{r}\n" for t, r in rows)


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("t.json", SABRE, {}),
        ("t.json.gz", gzip.compress(json.dumps(SABRE).encode(), mtime=0), {}),
        ("t.csv", "duration_ms,bw_kbps,latency_ms\n1500,2000,40\n500,0,100\n500,500.5,40", {}),
        ("t.csv", "time;rate;delay\n0;2 Mbps;20 ms\n1,5;0 bps;50 ms\n2;500,5 kbps;20 ms", {}),
        ("t.csv", timed(1700000000.1, 1700000001.6, 1700000002.1), {}),
        ("t.csv", timed("9:59:59", "10:00:00.5", "10:00:01"), {}),
        (
            "t.csv",
            timed(*(f"2030-01-{t}Z" for t in ("01T23:59:59", "02T00:00:00.5", "02T00:00:01"))),
            {},
        ),
        (
            "t",
            "0\t2\t40ms\n1.5\t7\t1ms\n1.5\t0\t100ms\n2\t0.5005\t40ms\n",
            {"columns": {"time": 1, "rate": 2, "rtt": 3}, "unit": "Mbps"},
        ),
    ],
    ids=range(8),
)
def test_the_forms_of_one_trace(write, name, content, options):
    source = scenario(write, {"access": {"trace": write(name, content), **options}})
    assert load_scenario(source).viewing.access[0].links == (LINK,)


def test_a_delay_replaces_a_traces_round_trips(write):
    source = scenario(write, {"access": {"trace": write("t.json", SABRE), "delay": "5 ms"}})
    assert load_scenario(source).viewing.access[0].links[0].round_trips_s == (0.01,) * 3


def test_a_path_starts_where_it_is_written(write):
    Path("study").mkdir()
    for name, mbps in {"study/4g/b": 2, "study/4g/a.csv": 1, "study/c.csv": 3, "c.csv": 4}.items():
        write(name, steady(mbps))
    write("study/4g/README.md", "Measured on a bus"), write("study/4g/.DS_Store", b"\0")
    source = scenario(write, {"access": {"trace": ["4g", "*.csv", "4g/b"]}}, "study/s.json")
    assert rates_mbps(source) == [1, 2, 3, 2]
    assert rates_mbps(source, overrides=["viewing.access.start=random"]) == [1, 2, 3, 2]
    assert rates_mbps(source, overrides=["viewing.access.trace=c.csv"]) == [4]
    assert rates_mbps(scenario(write, {"from": source, "abr": "bola"})) == [1, 2, 3, 2]
    assert rates_mbps(scenario(write, {"from": source, "access": {"trace": "c.csv"}})) == [4]
    assert not load_scenario(source, overrides=["viewing.access=none"]).viewing.access


def test_an_inherited_block_may_be_absent_or_say_otherwise_how_long_viewers_stay(write):
    for base in (triangle(), triangle() | {"viewing": {"watch": "3 s"}}):
        source = scenario(write, {"from": write("base.json", base), "mix": {"steady": 1}})
        assert load_scenario(source).viewing.mix == (0, 0, 1)


def test_a_sweep_notices_a_changed_or_added_trace(write):
    def digests():
        axis = parse_axis("viewing.access.trace=a,b")
        return [point.digest for point in make_grid("diamond", [], [axis], "lru", [1])]

    write("a/1.csv", steady(1)), write("b/1.csv", steady(1))
    first = digests()
    write("a/1.csv", steady(10))
    second = digests()
    write("b/2.csv", steady(1))
    assert [a == b for a, b in zip(first + second, second + digests(), strict=True)] == [0, 1, 1, 0]


@pytest.mark.parametrize(
    "viewing",
    [
        {"access": {"rate": "0.3 Mbps", "delay": "0.7 ms"}, "model": "flows"},
        {"access": {"trace": "traces/1.csv", "start": "random"}, "qoe": {"stall": "0 bps"}},
        {"access": [{"name": "dsl", "rate": "8 Mbps"}], "qoe": {"switching": 0.5}},
        {
            "access": [
                {"name": "all", "share": "10%", "rate": "1 Gbps"},
                {"name": "4G", "share": 0.9, "trace": "traces"},
            ],
            "abr": "a_plugins_rule",
        },
    ],
)
def test_the_explicit_form_needs_no_file_and_reads_back_exactly(write, viewing):
    write("traces/1.csv", steady(1)), write("traces/2.json", SABRE)
    write("traces/3.csv", HEADER + "".join(f"{n / 7},{n / 3}\n" for n in range(50)))
    loaded = load_scenario(scenario(write, viewing))
    shutil.rmtree("traces")
    document = json.loads(json.dumps(scenario_document(loaded)))
    assert read_scenario(document).viewing == loaded.viewing
    assert load_scenario(write("again.json", document)).viewing == loaded.viewing
    assert {"access", "qoe", "model"} & {*document["viewing"]} == viewing.keys() - {"abr"}


def refusal(telcocdn, write, given):
    status, out, err = telcocdn("check", scenario(write, {"access": given}))
    assert (status, out) == (2, "")
    assert err.startswith("error: s.json: viewing.access")
    return err


RATE = {"rate": "1 Mbps"}
EXPLICIT = {"ends_s": "1 2", "bits": "5000 9000", "round_trips_s": "0"}


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        ({}, "either a `rate` or a `trace`"),
        (RATE | {"trace": "t.csv"}, "either a `rate` or a `trace`"),
        ("20 Mbps", "expected keys with values"),
        ({"rat": "1 Mbps"}, "did you mean 'rate'"),
        ({"rate": "20 bps"}, "at least 1 kbps"),
        (RATE | {"delay": "31 s"}, "limit of 60 s"),
        (RATE | {"start": "random"}, "start: applies only to a trace"),
        ([RATE, RATE], "[0].name: missing"),
        ([RATE | {"name": "a", "share": 0.5}] * 2, "'a' appears twice"),
        ([RATE | {"name": name, "share": 0.4} for name in "ab"], "add up to 0.8"),
        ([RATE] * 101, "limit of 100 classes"),
        ({"trace": ["t.csv"] * 10_001}, "limit of 10,000"),
        ({"trace": "t*.csv"}, "t*.csv: cannot be read"),
        ({"trace": "t" * 5000}, "cannot be read"),
        ({"trace": ""}, "not the name of a trace's file"),
        ({"trace": "empty"}, "has no files"),
        ({"trace": "t.csv", "unit": "MBps"}, "unit: 'MBps' could mean bits or bytes"),
        ({"trace": EXPLICIT | {"bits": "5000"}}, "differ in length"),
        ({"trace": EXPLICIT | {"ends_s": "2 2"}}, "running totals"),
        ({"trace": EXPLICIT | {"bits": "9000 5000"}}, "running totals"),
        ({"trace": EXPLICIT | {"bits": "1 nan"}}, "bits[1]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_block_is_explained(telcocdn, write, given, cure):
    Path("empty").mkdir()
    assert cure in refusal(telcocdn, write, given)


@pytest.mark.parametrize(
    ("content", "cure"),
    [
        (HEADER, "has no period"),
        (HEADER + "0,0\n1,0\n", "the mean rate is 0 bps"),
        (HEADER + "0,1\n1,-1\n", "line 3: rate: '-1 Mbps' is negative"),
        (HEADER + "5,1\n4,1\n", "line 3: time: earlier"),
        (HEADER + "1700000000000,1\n", "'time (ms)'"),
        (HEADER + "01/02/2030 23:59,1\n02/02/2030 0:00,1\n", "day or month"),
        (HEADER + "47499.5,1\n47499.500012,1\n", "a spreadsheet's days"),
        ("time,rate\n0,5\n", "needs a unit"),
        ("rate (Mbps)\n5\n", "no column is called time or duration"),
        ("0.0 4.5\n1.0 4.7\n", "`columns: {time: 1, rate: 2}`"),
        ({"duration_ms": 1}, "expected a list"),
        ([{"duration_ms": 1}], "periods[0].bandwidth_kbps: missing"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_trace_is_explained(telcocdn, write, content, cure):
    name = write("t.csv" if isinstance(content, str) else "t.json", content)
    err = refusal(telcocdn, write, {"trace": name})
    assert (f"/{name}: " in err, cure in err) == (True, True), err


@pytest.mark.parametrize("module", [access, bandwidth_trace])
def test_the_limit_on_periods_holds_for_one_file_and_for_all(telcocdn, write, monkeypatch, module):
    monkeypatch.setattr(module, "MAX_PERIODS", 2)
    files = [write("a.csv", steady(1) + "1,1\n" * (1 + (module is bandwidth_trace)))] * 2
    assert "past the limit of 2 periods" in refusal(telcocdn, write, {"trace": files})
