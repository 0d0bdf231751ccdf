"""Traffic tables and request logs, as people save them, and the cacheability of a log."""

import csv
import gzip
import lzma
import random
from collections import OrderedDict

import numpy as np
import pytest

from telcocdn import InputError, load_scenario
from telcocdn.dimensioning.cacheability import Cacheability
from telcocdn.formats.io import text
from telcocdn.formats.logs import ordering
from telcocdn.formats.logs.cacheable import RequestLog
from telcocdn.formats.traffic import read_traffic
from tests.support.paths import SHARED

HEADER = "ingress,egress,source,traffic,uncacheable,disk,transit\n"
TRAFFIC = HEADER + "CHCG,NY54,Télé,1250.5 Mbps,40%,2 TB,Provider\n"
NASA = SHARED / "traces/nasa-1995-08-01.tsv"


@pytest.fixture(scope="module")
def topology():
    return load_scenario("att-east").topology


def saved(tmp_path, content):
    (path := tmp_path / "table.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return path


@pytest.mark.parametrize(
    "content",
    [
        TRAFFIC,
        TRAFFIC.replace("\n", "\r\n").encode("utf-16"),
        TRAFFIC.encode("utf-16-le"),
        TRAFFIC.encode("utf-8-sig"),
        TRAFFIC.replace("\n", "\r").encode("cp1252"),
        gzip.compress(TRAFFIC.encode(), mtime=0),
        lzma.compress(TRAFFIC.encode()),
        TRAFFIC.replace(",", "\t"),
        TRAFFIC.replace(",", ";").replace("1250.5", "1.250,5"),
        TRAFFIC.replace("1250.5 Mbps", '"1,250.5 Mbps"'),
        "Traffic, May\n\n" + TRAFFIC.replace("\n", ",\n,,\n") + HEADER.replace("\n", ",\n"),
        " Egress ,INGRESS,ASN,traffic_gbps,Uncacheable (Mbps),disk [GB],note,Transit class\n"
        "NY54 , CHCG,Télé,1.2505,500.2,2000,x,provider",
    ],
    ids=range(12),
)
def test_saved_forms_give_the_same_traffic(tmp_path, topology, content):
    flows = read_traffic(saved(tmp_path, content), topology)
    assert flows.sources == ["Télé"]
    assert np.ravel(flows[1:-1]) == pytest.approx([9, 1, 0, 1250.5e6, 500.2e6, 2e12, 1])
    assert flows.miles == pytest.approx([711], abs=3)  # Chicago to New York


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "has no traffic"),
        (b"PK\x03\x04", "save the table as CSV"),
        (gzip.compress(TRAFFIC.encode(), mtime=0)[:-9], "cannot be read"),
        (TRAFFIC.replace("egress", "to"), "no column is called egress"),
        (TRAFFIC.replace("disk", "rate"), "both mean traffic"),
        (TRAFFIC.replace("NY54", "NY45"), "line 2: unknown site 'NY45'; did you mean 'NY54'"),
        (TRAFFIC.replace(" Mbps", ""), "line 2: traffic: 1250.5 needs a unit"),
        (TRAFFIC.replace("Mbps", "MBps"), "could mean bits or bytes"),
        (TRAFFIC.replace("1250.5", "1250,5"), "more cells than the header"),
        (TRAFFIC.replace("1250.5 Mbps", '"1,250 Mbps"'), "could group digits or start decimals"),
        (TRAFFIC.replace(",", ";").replace("1250.5", "1.250"), "could group digits"),
        (TRAFFIC.replace("1250.5", "-1"), "is negative"),
        (TRAFFIC.replace("40%", "140%"), "not a part of the row's traffic"),
        (TRAFFIC.replace("2 TB", ""), "or give --log"),
        (TRAFFIC.replace("Provider", "peers"), "did you mean 'peer'"),
        (TRAFFIC.replace("Télé", '"Télé') + TRAFFIC, "line 2: .* look for a stray quote"),
    ],
    ids=range(17),
)
def test_unsound_traffic_is_refused(tmp_path, topology, content, message):
    with pytest.raises(InputError, match=message):
        read_traffic(saved(tmp_path, content), topology)


def test_a_compression_bomb_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_FREE_BYTES", 0)
    with pytest.raises(InputError, match="expands past the limit"):
        list(text.read_lines(saved(tmp_path, gzip.compress(b"\n" * 10**6))))


def cacheability(path, *sizes):
    return Cacheability(log := RequestLog([path]), sizes), log


def test_the_three_policies_on_paper(tmp_path):
    found, log = cacheability(
        saved(
            tmp_path,
            """time,source,url,bytes,method,Cache-Control,Pragma
            2030-01-01 00:01:40,x,/a,100,GET,max-age=10
            2030-01-01T01:00:00+01:00,x,/a,100,GET,max-age=10
            2030-01-01 00:00:09,x,/a,100,GET,max-age=10
            2030-01-01 00:00:10,y,/b,10,GET,private
            2030-01-01 00:00:11,y,/b,10,GET,private
            2030-01-01 00:00:12,y,/c,1,GET,"max-age=0, s-maxage=60"
            2030-01-01 00:00:13,y,/c,1,GET,"max-age=0, s-maxage=60",no-cache
            2030-01-01 00:00:14,y,/c,1,GET
            2030-01-01 00:00:15,y,/c,2,GET
            2030-01-01 00:00:16,y,/c,2,POST
            yesterday,y,/c,2,GET
            """,
        ),
        50,
    )
    assert log.log.malformed == 1
    assert "table.csv, line 12: time" in log.log.first_fault
    assert found.request_ratio * 10 == pytest.approx(np.array([[3, 5], [1, 3], [1, 2]]))
    assert found.byte_ratio[:, -1] * 327 == pytest.approx([212, 201, 101])
    assert found.held_bytes[:, -1].tolist() == [112, 102, 102]
    # x asks for 300 bytes in 100 s, which is 24 bit/s.
    assert found.reuse("X") == pytest.approx((2 / 3, 100 / 24))
    assert found.reuse("other").uncacheable == pytest.approx(226 / 327)
    assert [*found.unknown_sources] == ["other"]


def test_a_range_is_an_object_and_a_failure_is_none(tmp_path):
    rows = (
        "TCP_MISS/206,0-9",
        "206 Partial Content,0-9",
        "206,10-19",
        "206,-",
        "206,-",
        "404,",
        "404,",
    )
    table = "time,url,size,status_code,range\n" + "".join(f"1,/a,10,{row}\n" for row in rows)
    found, log = cacheability(saved(tmp_path, table + "1,/a,1.234,200"))
    assert (found.request_ratio[0, 0] * 7, log.unstorable, log.log.malformed) == (1, 4, 1)


def plain_lru(requests, capacity):
    held, used, hit_bytes = OrderedDict(), 0, 0
    for url, size in requests:
        used -= (before := held.pop(url, None)) or 0
        hit_bytes += size * (before == size)
        if size <= capacity:
            held[url], used = size, used + size
        while used > capacity:
            used -= held.popitem(last=False)[1]
    return hit_bytes


def test_a_shuffled_log_of_many_runs_equals_a_plain_lru(tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "_RUN", 100)
    rng = random.Random(1)
    requests = [(n := int(rng.paretovariate(0.5)), 1 + n % 9) for _ in range(3000)]
    rows = [f"{time}\t{url}\t{size}\n" for time, (url, size) in enumerate(requests)]
    rng.shuffle(rows)
    found, _ = cacheability(saved(tmp_path, "time\tobject\tsize\n" + "".join(rows)), 20, 200)
    expected = [plain_lru(requests, capacity) for capacity in (20, 200, 10**9)]
    assert found.byte_ratio[0] * found.asked_bytes == pytest.approx(expected)


@pytest.mark.skipif(not NASA.exists(), reason="needs the NASA trace")
def test_a_public_log_equals_an_independent_count():
    with NASA.open(encoding="latin-1") as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    found, log = cacheability(NASA, 10**7)
    assert (found.requests, log.log.malformed) == (len(rows), 0)
    assert found.asked_bytes == sum(int(row["bytes"]) for row in rows)
    rows.sort(key=lambda row: int(row["time"]))
    gets = [(r["url"], int(r["bytes"])) for r in rows if r["method"] + r["response"] == "GET200"]
    assert found.byte_ratio[0, 0] * found.asked_bytes == pytest.approx(plain_lru(gets, 10**7))


def test_a_spreadsheets_dates_are_not_taken_for_seconds(tmp_path):
    log = "time,url,size\n47496.5,/a,864\n47497.5,/a,0\n"
    with pytest.raises(InputError, match="seconds or a spreadsheet's days"):
        cacheability(saved(tmp_path, log))
    days = RequestLog([saved(tmp_path, log.replace("time", "time (d)"))])
    assert np.ptp(np.concatenate([*days.in_order()])["time_s"]) == 86400
