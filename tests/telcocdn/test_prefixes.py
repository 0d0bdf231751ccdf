"""Prefixes, held against the standard library's reading of them."""

from ipaddress import ip_address, ip_network

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from telcocdn.errors import InputError
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.formats.viewer_prefixes import ViewerPrefixes
from telcocdn.prefixes import parse_prefix, prefix_text
from tests.support.scenarios import triangle

A, B, C = range(3)

_groups = st.lists(st.sampled_from(["0", "0", "00", "1", "Ab", "0db8", "", "12345"]), max_size=9)
_addresses = st.one_of(
    st.ip_addresses().map(str),
    st.ip_addresses().map(lambda address: address.exploded),
    _groups.map(":".join),
    st.lists(st.sampled_from(["0", "0", "1", "f00"]), min_size=8, max_size=8).map(":".join),
    st.lists(st.sampled_from(["0", "01", "255", "256", "٣"]), min_size=3, max_size=5).map(".".join),
)
_lengths = st.integers(-1, 130).map("/{}".format) | st.sampled_from(["", "/", "/08", "/255.0.0.0"])


@given(_addresses, _lengths)
@example("::", "/0")
@example("1:2:3:4:5:6:7::", "")
@example("1:2:3:4::5:6:7:8", "")
@example("1:0:0:2:3:0:0:4", "")
@example("64:ff9b::192.0.2.1", "/120")
def test_a_prefix_is_read_and_written_as_by_the_standard_library(address, length):
    try:
        network = ip_network(address + length, strict=False)
    except ValueError:
        with pytest.raises(InputError, match="is not a prefix like"):
            parse_prefix(address + length)
    else:
        if not getattr(network.network_address, "ipv4_mapped", None):
            assert prefix_text(parse_prefix(address + length)) == str(network)


@pytest.fixture
def topology():
    return read_scenario(triangle()).topology


def test_the_longest_prefix_of_the_addresss_own_kind_decides(topology):
    prefixes = ViewerPrefixes(topology)
    for site, text in [
        (A, "::/0"),
        (B, "2001:DB8::/32"),
        (C, "::ffff:10.0.0.0/104"),
        (B, "10.1.0.0/16"),
    ]:
        prefixes.add(site, text)
    expected = {
        "2001:db8::1": B,
        "::10.1.0.1": A,
        "10.1.0.1": B,
        "::ffff:10.2.0.1": C,
        "11.0.0.1": None,
    }
    assert {text: prefixes.match(ip_address(text)) for text in expected} == expected


def test_a_prefix_counts_once_however_it_is_spelt(topology):
    prefixes = ViewerPrefixes(topology, limit=2)
    for text in "10.0.0.0/8", " 10.1.2.3/255.0.0.0", "2001:db8::/32", "2001:0DB8:0::1/32":
        prefixes.add(B, text)
    assert (len(prefixes), prefixes.texts()) == (2, ["", "10.0.0.0/8 2001:db8::/32", ""])
    with pytest.raises(InputError, match=r"10\.0\.0\.0/8 is at both B and C"):
        prefixes.add(C, "10.0.0.1/8")


def test_a_table_is_refused_at_the_line_that_passes_the_limit(topology, tmp_path):
    (table := tmp_path / "t.csv").write_text("prefix,site\n::1,A\n::2,B\n::3,C\nnever read\n")
    with pytest.raises(InputError, match="line 4: past the limit of 2 prefixes"):
        ViewerPrefixes(topology, limit=2).read_table(table)
