"""JSON lines, W3C fields, timestamps in any unit, and viewers behind a proxy."""

import json
from pathlib import Path

import pytest

from telcocdn import InputError, load_scenario
from telcocdn.formats.logs import Log, LogOptions
from telcocdn.formats.logs.request_table import FOR_REPLAY
from tests.support.samples import NOON_S


def read(write, *lines, **columns):
    text = "".join(f"{each if isinstance(each, str) else json.dumps(each)}\n" for each in lines)
    log = Log([Path(write("log", text))], LogOptions(columns=columns), FOR_REPLAY)
    return list(log), log


CADDY = (
    '{"level":"info","ts":1894795200.25,"logger":"http.log.access.log0","msg":"handled request",'
    '"request":{"remote_ip":"192.0.2.1","method":"GET","host":"tv","uri":"/a?q=1",'
    '"headers":{"Range":["bytes=100-"]}},"duration":0.5,"size":50,"status":206,'
    '"resp_headers":{"Content-Range":["bytes 100-149/150"],"Cache-Control":["max-age=5"]}}'
)
WRITTEN = {
    "Caddy": CADDY,
    "nginx": '{"time_local":"16/Jan/2030:12:00:00 +0000","msec":"1894795200.250","host":"tv",'
    '"remote_addr":"192.0.2.1","request":"GET /a?q=1 HTTP/2.0","status":"206","bytes_sent":"350",'
    '"body_bytes_sent":"50","http_range":"bytes=100-149","http_user_agent":"a \\x22b\\x22"}',
    "Cloudflare": '{"EdgeStartTimestamp":1894795200250000000,"ClientIP":"192.0.2.1",'
    '"ClientRequestHost":"tv","ClientRequestURI":"/a?q=1","ClientRequestSource":"eyeball",'
    '"EdgeResponseBytes":350,"EdgeResponseBodyBytes":50,"EdgeResponseStatus":206,'
    '"RequestHeaders":{"range":"bytes=100-149"}}',
    "Fastly": '<134>2030-01-16T12:00:09Z cache-zrh1 tv[77]: { "client_ip": "192.0.2.1", '
    '"timestamp": "2030-01-16T13:00:00.25+0100", "host": "TV", "url": "/a?q=1", '
    '"response_status": 206, "response_body_size": 50, "range": "100-149", "fastly_is_edge": true}',
    "Akamai": '{"version":1,"reqTimeSec":"1894795200.250","cliIP":"192.0.2.1","reqHost":"tv",'
    '"reqPath":"a","queryStr":"q=1","statusCode":"206","bytes":"50","totalBytes":"350",'
    '"objSize":"150","range":"100-149","xForwardedFor":"-"}',
}


@pytest.mark.parametrize("writer", WRITTEN)
def test_every_writer_gives_the_same_request(write, writer):
    (entry,), log = read(write, WRITTEN[writer])
    assert entry[:7] == (NOON_S + 0.25, "http://tv/a?q=1", 50, "GET", 206, "100-149", "192.0.2.1")
    assert (entry.from_peer, entry.duration_s, entry.forwarded) == (False, None, "")
    assert [*log.formats] == [f"{writer} JSON"]


def test_caddys_other_messages_are_no_requests(write):
    started = {"level": "info", "ts": NOON_S, "msg": "serving initial configuration"}
    (entry,), log = read(write, *[started] * 40, CADDY.replace("access.log0", "error"), CADDY)
    assert (entry.cache_control, log.malformed) == ("max-age=5", 0)


@pytest.mark.parametrize(
    ("field", "outer", "inner"),
    [
        ("fastly_is_edge", [True, "1"], [False, "0"]),
        ("ClientRequestSource", ["eyeball", 1], ["edgeWorkerFetch"]),
        ("clientrequestsource", ["eyeball", ""], ["edgeWorkerFetch"]),
        ("isMidgress", ["0", "-"], ["1", 2]),
    ],
)
def test_requests_within_a_cdn_are_not_a_viewers(write, field, outer, inner):
    entries, _ = read(write, *({"time": NOON_S, "url": "/a", field: v} for v in outer + inner))
    assert [entry.from_peer for entry in entries] == [False] * len(outer) + [True] * len(inner)


@pytest.mark.parametrize(
    "prefix",
    [
        '<134>1 2030-01-16T12:00:09Z zrh1 tv 77 - [key@1 tag="a, {b}"]',
        "312 <134>1 2030-01-16T12:00:09Z zrh1 tv 77 -",
    ],
)
def test_a_syslog_prefix_and_other_names_for_the_method_and_the_query(write, prefix):
    line = {"time": NOON_S, "path": "/a", "verb": "HEAD", "request_query": "q=1"}
    (entry,), _ = read(write, f"{prefix} {json.dumps(line)}")
    assert (entry.method, entry.url) == ("HEAD", "/a?q=1")


def test_an_ignored_range_and_a_size_that_akamai_leaves_out(write):
    whole = WRITTEN["Akamai"].replace('"206"', '"200"')
    entries, _ = read(write, whole, whole.replace('"bytes":"50","totalBytes":"350",', ""))
    assert [(entry.span, entry.size) for entry in entries] == [("", 50), ("", 0)]


def test_fields_are_mapped_by_path_and_unit(write):
    line = {"at": 1500, "r": {"p": "/a"}, "a.b": 1.5, "host": "edge1", "pop": "x", "seen_ms": 4000}
    mapped = {"time": "at (ms)", "url": "r.p", "size": "a.b (kB)", "host": "-", "site": "pop"}
    (entry,), _ = read(write, line, **mapped, duration="seen_ms")
    assert (*entry[:3], entry.site, entry.duration_s) == (1.5, "/a", 1500, "x", 4)


def test_what_a_json_log_lacks_is_told(write, caplog):
    read(write, {"time": 0.003, "url": "/a", "sent": 5, "code": 404})
    assert "hold the size or the status; `columns` can map one of 'time, url, sent" in caplog.text
    assert "too small for dates" in caplog.text


def test_a_later_json_line_settles_day_and_month(write):
    entries, _ = read(write, *({"time": f"01/{day}/2030 12:00", "url": "/a"} for day in (11, 16)))
    assert [entry.time_s for entry in entries] == [NOON_S - 5 * 86400, NOON_S]


@pytest.mark.parametrize(
    ("title", "time"),
    [
        ("time", "1894795200.25"),
        ("time", "1894795200250"),
        ("time", "1894795200250000"),
        ("time", "1894795200250000000"),
        ("time", "1.89479520025e18"),
        ("time_ns", "1894795200250000000"),
        ("timestamp (nanoseconds)", "1894795200250000000"),
        ("time", "2030-01-16T12:00:00.250000001Z"),
    ],
)
def test_times_in_any_unit(write, title, time):
    for lines in [f"{title},url", f"{time},/a"], [{title: time, "url": "/a"}]:
        assert read(write, *lines)[0][0].time_s == pytest.approx(NOON_S + 0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("lines", "columns", "message"),
    [
        ([{"at": 1, "url": "/a"}], {}, "line 1: no field .* the time; map one of 'at, url'"),
        ([CADDY], {"time": "tss"}, "columns.time: unknown field 'tss'; did you mean 'ts'"),
        ([CADDY], {"size": "sise"}, "columns.size: unknown field 'sise'; did you mean 'size'"),
        ([CADDY], {"sise": "size"}, "columns: unknown column 'sise'"),
        ([{"time": 10**16, "url": "/a"}], {}, "line 1: time: is too late"),
        (["[", CADDY, "]"], {}, "jq -c .*formats that are read"),
        (["#separator \\x09", "#fields\tts\turi", "1\t/a"], {}, "Zeek log; the log formats"),
        (["64496|64497|0"], {}, "CAIDA.*; the log formats"),
        (["# note"] * 40, {}, "only comments.*; the log formats"),
        (["url,size", "/a,1"], {}, "no column is called time.*; the log formats"),
        (["%PDF-1.4"], {}, "a PDF document; the log formats"),
        (["time=1 url=/a"], {}, "neither an access log.*Cloudflare, Fastly, Akamai"),
    ],
)
def test_a_refusal_names_the_cure(write, lines, columns, message):
    with pytest.raises(InputError, match=f"^log: .*{message}"):
        read(write, *lines, **columns)


def test_commands_take_json_lines(write, telcocdn):
    # With spaces, `site`, `rate` and `prefix` could pass for the titles of other tables.
    line = {"at": NOON_S, "p": "/a", "site": "west", "rate": 1, "prefix": "x", "size": 1000}
    write("edge.json", f"{json.dumps(line)}\n" * 2)
    write("edge.log", f"{json.dumps(line)}\n")
    mapped = "--column=time=at", "--column=object=p"
    assert (
        telcocdn(
            "init", write("net.dot", "graph {west--east}"), "edge.json", "edge.log", *mapped
        ).status
        == 0
    )
    assert len(load_scenario("scenario.yaml").trace) == 3


FIELDS = "#Fields: date time cs-method cs-uri-stem cs(Cookie) sc-status sc-substatus sc-bytes"


@pytest.mark.parametrize("cookie", ['"a=1; b=2"', '"a=""1"" b"', r'"a=\"1\" b"', '"a\tb"', 'a"b'])
@pytest.mark.parametrize("gap", " \t")
def test_a_quoted_w3c_field_shifts_nothing(write, cookie, gap):
    line = gap.join(["2030-01-16", "12:00:00", "GET", "/a", cookie, "200", "0", "1000"])
    (entry,), log = read(write, FIELDS, line)
    assert (entry[:5], [*log.formats]) == ((NOON_S, "/a", 1000, "GET", 200), ["W3C"])


@pytest.mark.parametrize("rest", ["a 304 200 0 1000", "200 0 1000"])
def test_a_w3c_line_of_another_width_is_malformed(write, rest):
    with pytest.raises(InputError, match=r"line 2: has \d fields where #Fields names 8"):
        read(write, FIELDS, f"2030-01-16 12:00:00 GET /a {rest}")


def test_a_w3c_log_may_have_its_date_in_a_directive(write):
    head = "#Date: 16-Jan-2030 00:00:00", "#Fields: time cs-method cs-uri sc-status"
    assert read(write, *head, "12:00:00 GET /a?b 200")[0][0][:3] == (NOON_S, "/a?b", None)


MAIN = '192.0.2.1 - - [16/Jan/2030:12:00:00 +0000] "GET /a HTTP/1.1" 200 9 "-" "tv 1.2.3.4" '


def sites_of(write, log, **keys):
    """The balancer is at west, and the viewers are at east."""
    prefixes = {"west": "192.0.2.0/24", "east": ["198.51.100.0/24", "2001:db8::/32"]}
    demand = {"trace": write("log", log), "prefixes": prefixes} | keys
    write("s.json", {"version": 1, "topology": "diamond", "demand": demand})
    scenario = load_scenario("s.json")
    rows = zip(scenario.topology.names, scenario.demand_bps, strict=False)
    return [name for name, row in rows if row.any()]


@pytest.mark.parametrize(
    "log",
    [
        MAIN + '"198.51.100.1"',
        MAIN + '"unknown, 10.0.0.7, 2001:db8::1, 192.0.2.9" 0.003',
        MAIN + "198.51.100.1, 192.0.2.9",
        MAIN + '0.003 "192.0.2.8:80" "198.51.100.1"',
        MAIN + 'rt=0.003 xff="198.51.100.1:5000"',
        "#Fields: date time c-ip cs-method cs-uri-stem sc-status x-forwarded-for\n"
        "2030-01-16\t12:00:00\t192.0.2.1\tGET\t/a\t200\t198.51.100.1,%20192.0.2.9",
        CADDY.replace('"Range"', '"X-Forwarded-For":["198.51.100.1"],"Range"'),
        "time,url,client,X-Forwarded-For\n1,/a,192.0.2.1,198.51.100.1",
    ],
    ids=range(8),
)
def test_a_viewer_behind_a_proxy_is_placed_by_the_forwarded_address(write, caplog, log):
    assert sites_of(write, log) == ["east"]
    assert "placed by the address that a proxy forwarded" in caplog.text


def test_when_the_proxys_own_address_counts(write, caplog):
    assert sites_of(write, MAIN + '"-"') == ["west"]
    assert sites_of(write, MAIN + '"198.51.100.1"', forwarded=False) == ["west"]
    assert sites_of(write, MAIN + '"198.51.100.1"', forwarded=True) == ["east"]
    assert "proxy" not in caplog.text
    assert sites_of(write, MAIN + '"203.0.113.1"') == ["west"]
    assert "placed at their proxy's site" in caplog.text
