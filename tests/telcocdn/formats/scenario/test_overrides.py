"""`--set key.path=value`."""

import pytest

from telcocdn.formats.scenario.loader import load_scenario
from telcocdn.formats.scenario.overrides import apply_override
from tests.support.scenarios import triangle


@pytest.fixture
def load(write):
    return lambda *overrides: load_scenario(write("s.json", triangle()), overrides=overrides)


@pytest.mark.parametrize("item", ["sites.B", "sites.1", "sites[1]"])
def test_a_list_is_entered_by_name_or_position(load, item):
    assert [site.cores for site in load(f"topology.{item}.cores=3").topology.sites] == [1, 3, 0]


def test_missing_keys_are_made_and_the_last_override_wins(load):
    assert load("viewing.watch=2 s", "viewing.watch=3 s").viewing.watch_s == 3


def test_a_value_may_be_a_whole_block(load):
    scenario = load("demand={generator: zipf, viewers: 5}")
    assert (scenario.demand_bps / scenario.catalog.bitrate_bps).sum() == pytest.approx(15)


def test_a_block_may_be_swapped_for_a_file_and_then_changed(load, write):
    write("net.json", triangle()["topology"] | {"links": triangle()["topology"]["links"][:2]})
    links = load("topology=net.json", "topology.links.0.capacity=1 Gbps").topology.links
    assert [link.capacity_bps for link in links] == [1e9, 10e6]


def test_other_users_of_a_yaml_anchor_are_not_changed():
    shared = {"x": "1"}
    assert apply_override({"a": shared, "b": shared}, "a.x=2") == {"a": {"x": "2"}, "b": {"x": "1"}}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "--set seed: write it as key.path=value"),
        ("seed=", "write it as key.path=value"),
        ("topology..cores=1", "write it as key.path=value"),
        ("topology.sites.D.cores=1", "unknown item 'D'; use one of A, B, C"),
        ("topology.links.3.delay=1 s", "unknown item '3'; use one of 0, 1, 2"),
        ("catalog.segment.x=1", "is a single value"),
        ("sede=1", "unknown key 'sede'; did you mean 'seed'"),
        ("seed=[1", "not valid YAML"),
        pytest.param("a." * 2000 + "a=1", "more than 50 keys", id="deep"),
    ],
)
def test_a_bad_override_is_explained(telcocdn, write, override, message):
    status, out, err = telcocdn("check", write("s.json", triangle()), "--set", override)
    assert (status, out) == (2, "")
    assert message in err


def test_a_value_in_another_encoding_is_refused():
    with pytest.raises(ValueError, match=r"^not UTF-8 text"):
        apply_override({}, "name=" + b"caf\xe9".decode(errors="surrogateescape"))
