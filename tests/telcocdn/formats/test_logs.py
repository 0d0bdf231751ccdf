"""Access logs and traces, as requests."""

import gzip
import json
from pathlib import Path

import pytest

from telcocdn import InputError
from telcocdn.formats.io.dates import Dates
from telcocdn.formats.logs import Log, LogOptions
from telcocdn.formats.logs.request_table import FOR_REPLAY
from tests.support.samples import LOGS, NOON_S, REQUESTS


def entries(name, **options):
    return list(Log([Path(name)], LogOptions(**options), FOR_REPLAY))


def requests(name, **options):
    return [(e.time_s - NOON_S, e.client, e.url, e.size) for e in entries(name, **options)]


SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text[:99].encode()) + gzip.compress(text[99:-1].encode()),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("name", LOGS)
def test_every_format_gives_the_same_requests(write, name, form):
    assert requests(write("log", SAVED[form](LOGS[name]))) == REQUESTS


@pytest.mark.parametrize("name", LOGS)
def test_malformed_lines_are_counted_and_reported(write, telcocdn, name):
    done = telcocdn("trace", write(name, LOGS[name] + "\x16\x03 half a li\n"), "--json")
    counts = json.loads(done.out)
    assert [counts[key] for key in ("requests", "bytes", "objects", "malformed")] == [3, 2250, 2, 1]
    line = LOGS[name].count("\n") + 1
    assert f"malformed lines left out: 1, first {name}, line {line}" in done.err


@pytest.mark.parametrize(
    ("start", "client", "url"),
    [
        ("192.0.2.1 - some user", "192.0.2.1", "/a"),
        ("tv.example:443 192.0.2.1 - -", "192.0.2.1", "http://tv.example:443/a"),
        ("192.0.2.1, 10.0.0.1 - -", "192.0.2.1", "/a"),
    ],
)
def test_common_additions_to_the_combined_format(write, start, client, url):
    line = f'{start} [16/Jan/2030:12:00:00 +0000] "GET /a HTTP/2.0" 304 -'
    assert requests(write("log", line)) == [(0, client, url, 0)]


@pytest.mark.parametrize("separator", "\t,;")
def test_cloudfront_after_a_spreadsheet(write, separator):
    lines = LOGS["cloudfront.txt"].replace("2030-01-16", "1/16/2030").splitlines()
    rows = (separator.join(f'"{cell}"' for cell in line.split("\t")) for line in lines)
    assert requests(write("log", "\n".join(rows))) == REQUESTS


def test_columns_are_mapped_by_title_or_position(write):
    write("log", "Export\nWann (ms);Was;Größe\uff08kB\uff09\n1894795200500;/a;1,5\n")
    mapped = {"time": "Wann", "object": "2", "size": "Größe"}
    assert requests("log", columns=mapped) == [(0.5, "", "/a", 1500)]


def test_nginxs_request_time_is_no_timestamp_and_unused_columns_are_named(write, telcocdn):
    write("log", "request_time,time_local,request_uri\n0.25,16/Jan/2030:12:00:00 +0000,/a\n")
    assert requests("log") == [(0, "", "/a", None)]
    assert "can map: request_time" in telcocdn("trace", "log").err


def test_dates_beside_plain_seconds_get_a_warning(write, telcocdn):
    done = telcocdn("trace", write("log", "date,time,url\n2030-01-16,120001,/a\n"))
    assert "the dates are unused" in done.err


def test_daily_files_settle_day_and_month_together(write, telcocdn):
    names = [write(f"{day}.csv", f"time,url\n01/{day}/2030 12:00,/a\n") for day in (11, 12, 16)]
    assert "the day or the month" in telcocdn("trace", *names[:2]).err
    counts = json.loads(telcocdn("trace", *names, "--json").out)
    assert (counts["first_s"], counts["last_s"]) == (NOON_S - 5 * 86400, NOON_S)


def test_a_trace_without_a_header(write):
    assert [each[:3] for each in entries(write("log", "1 7 30\n2 8 40\n"))] == [
        (1, "7", 30),
        (2, "8", 40),
    ]


def test_queries_count_but_for_cmcd(write):
    write("log", "time,url\n1,/a?t=1&CMCD=bl%3D1\n")
    assert entries("log")[0].url == "/a?t=1"
    assert entries("log", ignore_query=True)[0].url == "/a"


@pytest.mark.parametrize(
    "text",
    [
        "2030-01-16T12:00:00Z",
        "2030-01-16 07:00:00.000-05:00",
        "2030/01/16 12:00",
        "16.01.2030 13:00 CET",
        "16/01/2030 12:00:00",
        "1/16/30 12:00 PM",
        "Wed, 16 Jan 2030 12:00:00 GMT",
        "Wed Jan 16 12:00:00 UTC 2030",
        "January 16th, 2030 at 12:00",
        "16-Jan-30 12:00",
        "20300116T120000Z",
    ],
)
def test_date_spellings(text):
    assert Dates("", lambda: [text], "").seconds(text) == NOON_S


def test_a_later_line_or_the_user_settles_day_and_month(write):
    write("log", table := "time,url\n01/02/2030 12:00,/a\n01/03/2030 12:00,/a\n")
    with pytest.raises(InputError, match="line 2: in 01/02/2030, the day or the month"):
        entries("log")
    assert [each[0] / 86400 for each in requests("log", dates="dmy")] == [16, 44]
    write("log", table + "01/16/2030 12:00,/a\n")
    assert [each[0] / 86400 for each in requests("log")] == [-14, -13, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no requests"),
        ("Dear all, here is the log\n", "neither an access log"),
        ("time,url\nsoon,/a\nlater,/a\n1,/a\n", "most lines are malformed; line 2: time"),
        ("time,url,size (Mb)\n1,/a,1\n", "'Mb'"),
        (LOGS["own.jsonl"].replace('"version":1', '"version":2'), "upgrade telcocdn"),
        ("x" * 1_000_001, "past the limit of 1,000,000 characters"),
        (gzip.compress(LOGS["squid.log"].encode())[:-9], "cannot be read"),
    ],
    ids=range(7),
)
def test_a_bad_log_is_refused_with_its_cause(write, content, message):
    with pytest.raises(InputError, match=f"^log: .*{message}"):
        entries(write("log", content))
