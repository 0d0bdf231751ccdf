"""An imported network's warning tells only of the assumptions that are still in force."""

import pytest

from telcocdn.formats.scenario.loader import load_topology

# A to B is a bundle, B to C has no speed, and D and E are cut off. No link has a delay.
LINKS = "a,b,capacity\nA,B,1 Gbps\nB,A,1 Gbps\nB,C,\nD,E,1 Gbps\n"
NOTES = {
    "speed": "Links without a speed",
    "total": "each become one, of their total speed",
    "bundle": "each become one",
    "joined": "Parts that are cut off",
    "join's speed": "get a link of 1 Gbps",
    "delay": "Links without a delay",
    "ingress": "The ingress is where",
    "ingress speed": "ingress_capacity",
    "storage": "storage 1 TB",
}
OF_CAPACITY = {"speed", "total", "join's speed"}


@pytest.fixture
def untold(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text(LINKS)

    def untold(source, *settings):
        load_topology(source, [f"topology.{each}" for each in settings])
        return {name for name, text in NOTES.items() if text not in caplog.text}

    return untold


@pytest.mark.parametrize(
    ("settings", "replaced"),
    [
        ([], set()),
        (["link_capacity=5 Gbps"], OF_CAPACITY),
        (["link_delay=5 ms", "storage=1 GB"], {"delay", "storage"}),
        (["ingress=[C]"], {"ingress"}),
        (["ingress.0.site=C"], {"ingress"}),
        (["links.0.capacity=5 Gbps"], set()),
        (["links.1.capacity=5 Gbps"], {"speed"}),
    ],
)
def test_what_is_overridden_is_not_warned_of(untold, settings, replaced):
    assert untold("links.csv", *settings) == replaced


def test_a_file_that_includes_the_importing_one_may_override_too(untold, tmp_path):
    (tmp_path / "inner.yaml").write_text("from: links.csv\nlink_delay: 1 ms\n")
    (tmp_path / "outer.yaml").write_text("from: inner.yaml\nlink_capacity: 5 Gbps\n")
    assert untold("outer.yaml", "storage=1 GB") == OF_CAPACITY | {"delay", "storage"}
