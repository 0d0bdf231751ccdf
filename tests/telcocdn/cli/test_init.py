"""`telcocdn init` writes a scenario, and an inventory, that run as they stand."""

import re
from ipaddress import ip_address
from pathlib import Path

import pytest

from telcocdn import load_scenario
from telcocdn.formats.inventory import load_inventory
from tests.support.samples import LOGS, NETWORKS

FILES = {
    **NETWORKS,
    **LOGS,
    "odd #1.csv": "a,b\nNO,010\n010,x: {y}\n",
    "demand.csv": "site,video,representation,viewers\nBern,news,720p,3\nGenève,010,1080p,2\n",
    "totals.csv": "site,rate\nBern,20 Mbps\n",
    "nets.csv": "prefix,site\n0.0.0.0/0,Bern\n::/0,Zürich\n",
}


@pytest.mark.parametrize(
    "names",
    [
        [],
        ["net.gml"],
        ["odd #1.csv"],
        ["sndlib/polska"],
        ["demand.csv", "links.csv"],
        ["net.json", "totals.csv"],
        ["squid.log"],
        ["nets.csv", "combined.log", "sndlib.xml", "trace.csv"],
    ],
    ids=" ".join,
)
def test_the_scenario_plans(write, telcocdn, names):
    for name in FILES.keys() & names:
        write(name, FILES[name])
    assert telcocdn("init", *names, "--out", "new/s.yaml").status == 0
    assert Path("new/s.yaml").read_text().count("#") > 5
    assert telcocdn("plan", "new/s.yaml", "--out", "plan.json").status == 0
    assert telcocdn("check", "new/s.yaml", "plan.json").status == 0
    scenario = load_scenario("new/s.yaml")
    assert scenario.demand_bps.sum() > 0
    if "odd #1.csv" in names:
        assert scenario.topology.names[:3] == ("NO", "010", "x: {y}")
    if "nets.csv" in names:
        assert len(scenario.trace) == 6


def test_networks_that_only_a_name_or_an_option_tells(write, telcocdn):
    assert "3 sites" in telcocdn("init", write("net.edges", "0 1\n1 2\n"), "--out", "a.yaml").out
    mapped = "--set", "columns={a: von, b: nach}"
    assert "2 sites" in telcocdn("init", write("net.csv", "von,nach\nX,Y\n"), *mapped).out


def test_nothing_is_overwritten_or_left_half_made(write, telcocdn):
    done = telcocdn("init", "--out", write("mine.yaml", "mine"))
    assert (done.status, Path("mine.yaml").read_text()) == (2, "mine")
    done = telcocdn(
        "init", "diamond", write("demand.csv", FILES["demand.csv"]), "--out", "new/s.yaml"
    )
    assert "unknown site 'Bern'" in done.err
    assert not Path("new").exists()


CATALOG = """
catalog:
  segment: 2 s
  videos: [{name: news, duration: %s, representations: [{name: high, bitrate: 8 Mbps}]}]
"""


@pytest.fixture
def deploy(write, telcocdn):
    """Run `init` with a catalog of 10 MB, and return what it printed and the inventory."""

    def run(*arguments):
        done = telcocdn("init", write("catalog.yaml", CATALOG % "10 s"), *arguments)
        assert done.status == 0, done.err
        return done, load_inventory(Path("inventory.yaml"))

    return run


def urls(inventory):
    names = inventory.scenario.topology.names
    return {names[site]: cache.url for site, (cache,) in inventory.caches.items()}


def site_of(inventory, address):
    return inventory.scenario.topology.names[inventory.prefixes.match(ip_address(address))]


def test_an_inventory_from_a_network_caches_and_prefixes(write, deploy):
    done, inventory = deploy(
        *(write(name, FILES[name]) for name in ("links.csv", "nets.csv")),
        *("--cache=Bern=192.0.2.11", "--cache=Gene\u0300ve=192.0.2.12", "--steering=192.0.2.1"),
        *("--viewers=Genève=198.51.100.7/24, 2001:db8:1::/48", "--viewers=Zürich=203.0.113.0/24"),
        *("--viewers=Genève=198.18.0.0/15", "--viewers=Genève=198.51.100.0/24"),
    )
    assert urls(inventory) == {"Bern": "http://192.0.2.11:8080", "Genève": "http://192.0.2.12:8080"}
    assert (inventory.forwarding, inventory.steering.url) == ("none", "http://192.0.2.1:8070")
    for site, addresses in {
        "Genève": ["198.51.100.1", "2001:db8:1::1", "198.18.0.1"],
        "Zürich": ["203.0.113.1", "2001:db8:2::1"],
        "Bern": ["192.0.2.200"],
    }.items():
        assert {site_of(inventory, address) for address in addresses} == {site}
    assert "Next: telcocdn controller inventory.yaml" in done.out


def test_a_site_that_is_named_twice_has_two_servers(deploy):
    _, inventory = deploy("--cache=Bern=192.0.2.11", "--cache=Bern=192.0.2.12")
    labels = [cache.label for cache in inventory.servers]
    assert labels == ["Bern/192.0.2.11:8080", "Bern/192.0.2.12:8080"]


def test_addresses_as_people_type_them_make_a_network(deploy):
    typed = {
        "192.0.2.1:81/": "http://192.0.2.1:81",
        " HTTP://Cache.Example.NET ": "http://cache.example.net",
        "https://cache.example.net:8443/": "https://cache.example.net:8443",
        "cache-2": "http://cache-2:8080",
        "cache-2:81": "http://cache-2:81",
        "2001:DB8:0::1": "http://[2001:db8::1]:8080",
        "[2001:db8::2]": "http://[2001:db8::2]:8080",
        "[2001:db8::2]:81": "http://[2001:db8::2]:81",
    }
    names = ["no", "1e3", "010", 'it\'s "x"', "Łódź 東京", "a=b: {c}, #d", "~", "- x"]
    done, inventory = deploy(*(f"--cache={n}={a}" for n, a in zip(names, typed, strict=True)))
    assert urls(inventory) == dict(zip(names, typed.values(), strict=True))
    assert inventory.steering is None
    assert "made up" in done.out
    assert "all viewers are sent to the same cache" in done.err


def test_the_comments_make_an_overlay(deploy):
    deploy("--cache=west=192.0.2.11", "--cache=east=192.0.2.12")
    path = Path("inventory.yaml")
    text = re.sub(r"# (labels|mac|port|dpid|ports):", r"\1:", path.read_text())
    path.write_text(text.replace("forwarding: none", "forwarding: overlay"))
    assert load_inventory(path).switches[0].ports == {"east": 2}


@pytest.mark.parametrize(
    ("arguments", "duration", "storage_bytes"),
    [
        ([], "10 s", 1e9),
        (["att-east"], "10 s", 1e9),
        (["topozoo/AttMpls"], "100000 s", 5e9),
        (["--set=storage=5%"], "10 s", 5e5),
    ],
)
def test_storage_holds_a_tiny_catalog(write, telcocdn, arguments, duration, storage_bytes):
    write("videos/catalog.yaml", CATALOG % duration)
    done = telcocdn("init", "videos", "--cache=ATLN=127.0.0.11", *arguments)
    assert "Next: telcocdn pilot inventory.yaml videos" in done.out
    assert ("too small for any planned copy" in done.err) == (storage_bytes != 1e9)
    inventory = load_inventory(Path("inventory.yaml"))
    assert {site.storage_bytes for site in inventory.scenario.topology.sites} == {storage_bytes}
    assert inventory.steering.url == "http://127.0.0.1:8070"


def test_a_scenario_is_referred_to_unless_something_changes_it(write, telcocdn):
    telcocdn("init", "diamond")
    before, given = Path("scenario.yaml").read_text(), ("scenario.yaml", "--cache=west=192.0.2.11")
    assert "Using scenario.yaml" in telcocdn("init", *given, "--inventory=etc/i.yaml").out
    assert "scenario: ../scenario.yaml" in Path("etc/i.yaml").read_text()
    assert "exists already" in telcocdn("init", *given, "--set=cores=3").err
    assert telcocdn("init", *given, "--set=cores=3", "--out=new/s.yaml").status == 0
    assert load_inventory(Path("new/inventory.yaml")).scenario.topology.sites[0].cores == 3
    assert Path("scenario.yaml").read_text() == before


def test_the_viewers_prefixes_also_place_the_clients_of_a_log(write, telcocdn):
    files = [write(name, FILES[name]) for name in ("links.csv", "combined.log")]
    done = telcocdn("init", *files, "--cache=Bern=192.0.2.1", "--viewers=Genève=0.0.0.0/0,::/0")
    assert "will not find the videos" in done.err
    scenario = load_scenario("scenario.yaml")
    assert scenario.demand_bps[scenario.topology.site("Genève")].sum() == scenario.demand_bps.sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--cache=Genève=http://192.0.2.1:8080/", "http://192.0.2.1:8080 is given twice"),
        ("--cache=192.0.2.2", "a site's name and then its address"),
        ("--cache=Genf=192.0.2.2", "--cache: unknown site 'Genf'"),
        *(
            (f"--cache=Genève={address}", "is not a server's address")
            for address in [
                "192.0.2.256",
                "192.0.2.0/24",
                "0.0.0.0",
                "a:0",
                "ftp://a",
                "u:secret@a",
            ]
        ),
        ("--viewers=Berne=192.0.2.0/24", "did you mean 'Bern'"),
        ("--viewers=Bern=192.0.2.0/33", "is not a prefix"),
        ("--viewers=Bern=::1 --viewers=Genève=::1/128", "::1/128 is at both Bern and Genève"),
        ("--viewers=Genève=0.0.0.0/0 nets.csv", "0.0.0.0/0 is at both Genève and Bern"),
        ("--steering=192.0.2.1:8080", "is a cache's"),
        ("--steering=a --steering=b", "--steering is given"),
        ("--inventory=nets.csv", "exists already; remove it, or give --inventory"),
        ("--inventory=new/er/s.yaml", "cannot be both"),
    ],
)
def test_a_refused_inventory_leaves_no_files(write, telcocdn, arguments, message):
    files = {write(name, FILES[name]) for name in ("links.csv", "nets.csv")}
    given = "links.csv", "--out=new/er/s.yaml", "--cache=Bern=192.0.2.1"
    done = telcocdn("init", *given, *arguments.split())
    assert (done.status, {path.name for path in Path().iterdir()}) == (2, files)
    assert message in done.err
    assert "secret" not in done.err


def test_an_inventorys_options_and_prefixes_need_a_cache(write, telcocdn):
    for argument in "--viewers=Bern=::/0", write("nets.csv", FILES["nets.csv"]):
        assert "--cache" in telcocdn("init", argument).err
