"""What a sound scenario file means."""

import json

import numpy as np
import pytest

from telcocdn.formats.scenario.loader import load_scenario, read_scenario, scenario_document
from telcocdn.formats.scenario.lookup import built_ins
from telcocdn.model.scenario import Viewing
from telcocdn.model.topology import Link, Site
from tests.support.scenarios import random_scenario, triangle

SHORT = """
version: 1
topology:
  storage: 10%
  cores: 2
  link_capacity: 1 Gbps
  ingress_capacity: 500 Mbps
  ingress_delay: 50 ms
  sites:
    - {name: NO, latitude: 0, longitude: 0}
    - {name: 010, latitude: 0, longitude: 90, storage: 1 GB, cores: 0.5}
  links: [{a: NO, b: 010}]
  ingress: [{site: NO}]
catalog:
  generator: uniform
  videos: 10
  duration: 80 s
  segment: 3 s
  representations:
    - {name: low, bitrate: 1 Mbps, cpu: 100 ms}
    - {name: high, bitrate: 4 Mbps, cpu: 1 s}
demand: {generator: zipf, viewers: 30}
max_link_utilization: 80%
viewing: {abr: buffer, watch: 1 min}
"""


@pytest.fixture
def short(write):
    return load_scenario(write("short.yaml", SHORT))


def test_sites_take_the_topology_s_defaults(short):
    # The catalog is 10 × (10 + 40) MB.
    assert short.topology.sites == (Site("NO", 50e6, 2, 0, 0), Site("010", 1e9, 0.5, 0, 90))
    assert short.topology.ingress == (Link(2, 0, 500e6, 0.05),)


def test_delay_follows_from_distance(short):
    # A quarter of the equator is 10,008 km, at 200 km a millisecond.
    assert short.topology.links == (Link(0, 1, 1e9, pytest.approx(0.05004, abs=1e-5)),)


def test_the_uniform_catalog_repeats_one_ladder(short):
    catalog = short.catalog
    assert catalog.keys[:3] == ["v01/low", "v01/high", "v02/low"]
    assert catalog.master[:4].tolist() == [1, 1, 3, 3]
    assert catalog.cpu_s[:2].tolist() == [0.1, np.inf]
    assert catalog.segments.tolist() == [27] * 20


def test_zipf_demand_keeps_the_viewers_watching_at_each_site(short):
    assert (short.demand_bps / short.catalog.bitrate_bps).sum(axis=1) == pytest.approx([30, 30])


def test_settings_are_read_and_have_defaults(short):
    assert (short.max_link_utilization, short.max_cpu_utilization) == (0.8, 1)
    assert (short.max_transcode_latency_s, short.seed) == (5, 1)
    assert short.viewing == Viewing(duration_s=30, watch_s=60, buffer_s=6, abr="buffer")


def test_repeated_demand_rows_add_up():
    document = triangle()
    document["demand"]["rates"].append(document["demand"]["rates"][-1])
    assert read_scenario(document).demand_bps[1].tolist() == [24e6, 0, 0, 0, 0, 0]


def test_blocks_come_from_files_beside_the_file_that_names_them(write):
    whole = triangle()
    write("parts/net.json", whole["topology"])
    write("parts/base.json", whole | {"topology": "net.json"})
    blocks = dict.fromkeys(["topology", "catalog", "demand"], "parts/base.json")
    scenario = load_scenario(write("s.json", {"version": 1, **blocks}))
    assert scenario_document(scenario) == scenario_document(read_scenario(whole))


def test_a_default_beside_from_replaces_every_inherited_value(write):
    write("base.json", triangle())
    document = triangle() | {"topology": {"from": "base.json", "storage": "7 MB"}}
    sites = load_scenario(write("s.json", document)).topology.sites
    assert [(site.storage_bytes, site.cores) for site in sites] == [(7e6, 1), (7e6, 0), (7e6, 0)]


def test_a_file_wins_over_a_built_in_of_its_name_and_a_folder_does_not(write):
    write("diamond", triangle())
    write("att-east/results.json", {})
    assert load_scenario("diamond").topology.names == ("A", "B", "C", "origin")
    assert len(load_scenario("att-east").topology.sites) == 16


def assert_round_trip(scenario):
    again = read_scenario(json.loads(json.dumps(scenario_document(scenario))))
    assert np.array_equal(again.demand_bps, scenario.demand_bps)
    assert vars(again) | {"demand_bps": None} == vars(scenario) | {"demand_bps": None}


LARGE = "cad-paper", "geant-vod", "hetnet"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.thorough] * (n in LARGE)) for n in built_ins()]
)
def test_a_built_in_survives_the_explicit_form(name):
    assert_round_trip(load_scenario(name))


@pytest.mark.parametrize("seed", range(10))
def test_a_random_scenario_survives_the_explicit_form(seed):
    assert_round_trip(read_scenario(random_scenario(seed, "cpu")))
