"""A bad scenario ends with status 2 and a message with the file, the place and the cure."""

from pathlib import Path

import pytest

from tests.support.scenarios import triangle

GONE = object()
UNIFORM = {
    "generator": "uniform",
    "segment": "1 s",
    "duration": "8 s",
    "representations": [{"name": "only", "bitrate": "1 Mbps"}],
}
LADDER = "catalog.videos.0.representations"


def changed(document, path, value):
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
    node = document
    for key in parents:
        node = node[key]
    if value is GONE:
        del node[last]
    else:
        node[last] = value
    return document


@pytest.mark.parametrize(
    ("path", "value", "place", "cure"),
    [
        ("version", GONE, "version", "starts with 'version: 1'"),
        ("version", 2, "version", "upgrade telcocdn"),
        ("demand", GONE, "demand", "add it"),
        ("sead", 1, "unknown key 'sead'", "did you mean 'seed'"),
        ("max_link_utilization", 80, "max_link_utilization", "less than or equal to 1"),
        ("max_link_utilization", "0%", "max_link_utilization", "greater than 0"),
        ("max_transcode_latency", 5, "max_transcode_latency", "write it like '5 s'"),
        ("viewing", {"abr": "bolla"}, "viewing.abr", "did you mean 'bola'"),
        ("topology", "att-west", "topology", "did you mean 'att-east'"),
        ("topology", "net.yaml", "topology", "net.yaml: no such file"),
        ("topology", "s.json", "topology", "refer to each other in a circle"),
        ("topology.cores", 4, "topology.cores", "change those instead"),
        ("topology.sites.1.storge", "1 MB", "topology.sites[1]", "did you mean 'storage'"),
        ("topology.sites.1.storage", "1 Gb", "topology.sites[1].storage", "write 'GB'"),
        ("topology.sites.1.storage", "120%", "topology.sites[1].storage", "between 0% and 100%"),
        ("topology.sites.1.cores", GONE, "topology.sites[1]", "or set topology.cores"),
        ("topology.sites.1.cores", float("nan"), "topology.sites[1].cores", "finite number"),
        ("topology.sites.1.name", "A", "topology.sites", "rename or remove one"),
        ("topology.sites.1.name", "origin", "topology.sites[1]", "rename the site"),
        ("topology.sites.1.name", "a\nb", "topology.sites[1].name", "no control characters"),
        ("topology.links", [], "topology.links", "add a link"),
        ("topology.links.0.b", "b", "topology.links[0]", "did you mean 'B'"),
        ("topology.links.0.b", "A", "topology.links[0]", "remove it"),
        ("topology.links.0.b", "C", "topology.links[1]", "list parallel links as one"),
        ("topology.links.0.capacity", "0 bps", "topology.links[0].capacity", "more than zero"),
        ("topology.ingress", [], "topology.ingress", "add an entry"),
        ("catalog.videos.1.name", "news", "catalog.videos", "rename or remove one"),
        (f"{LADDER}.0.name", "a/b", "catalog.videos[0].representations", "drop the /"),
        ("demand.rates.0.video", "newz", "demand.rates[0]", "did you mean 'news/high'"),
        ("demand.rates.0.rate", "-1 Mbps", "demand.rates[0].rate", "negative"),
        ("planners", {"cadd": {}}, "planners.cadd", "did you mean 'cad'"),
        ("topology.sites", [{"name": "x"}] * 5001, "topology.sites", "limit of 5,000"),
        ("catalog", UNIFORM | {"videos": 10**12}, "catalog.videos", "limit of 2,000,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_scenario_is_explained(telcocdn, write, path, value, place, cure):
    write("s.json", changed(triangle(), path, value))
    status, out, err = telcocdn("plan", "s.json", "--out", "plan.json")
    assert (status, out) == (2, "")
    assert err.startswith(f"error: s.json: {place}")
    assert cure in err
    assert list(Path().iterdir()) == [Path("s.json")]


def test_too_many_demands_are_refused_before_they_are_made(telcocdn, write):
    document = triangle() | {"catalog": UNIFORM | {"videos": 50_001}}
    document["topology"]["sites"] += [
        {"name": f"s{n}", "storage": "0 B", "cores": 0} for n in range(1997)
    ]
    document["topology"]["links"] += [
        {"a": "A", "b": f"s{n}", "capacity": "1 bps", "delay": "0 s"} for n in range(1997)
    ]
    status, _, err = telcocdn("check", write("s.json", document))
    assert status == 2
    assert "2,000 sites × 50,001 representations are past the limit of 100,000,000" in err


def test_a_long_list_of_problems_is_cut_short(telcocdn, write):
    document = triangle()
    document["demand"]["rates"] = [document["demand"]["rates"][0] | {"rate": 1}] * 25
    lines = telcocdn("check", write("s.json", document)).err.splitlines()
    assert lines[10:] == ["s.json: and 15 more"]
