import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.policy.address import client_address, is_private, membership, throttle_key

TRUSTED = membership([ipaddress.ip_network("10.0.0.0/8"), ipaddress.ip_network("fd00::/8")])


@pytest.mark.parametrize(
    ("peer", "values", "expected"),
    [
        ("198.51.100.1", ["10.0.0.5"], "198.51.100.1"),
        ("10.0.0.1", [], "10.0.0.1"),
        ("10.0.0.1", ["192.168.0.1, 203.0.113.7, 10.0.0.2"], "203.0.113.7"),
        ("10.0.0.1", ["192.168.0.1", "203.0.113.7"], "203.0.113.7"),
        ("10.0.0.1", ["10.9.9.9, 10.0.0.2"], "10.9.9.9"),
        ("10.0.0.1", ["203.0.113.7:4711"], "203.0.113.7"),
        ("fd00::1", ["[2001:DB8::1]:4711"], "2001:db8::1"),
        ("10.0.0.1", ["::ffff:203.0.113.7, ::ffff:10.0.0.2"], "203.0.113.7"),
        ("10.0.0.1", ["junk, 203.0.113.7"], "203.0.113.7"),
        ("10.0.0.1", ["192.168.0.1, unknown"], None),
        ("10.0.0.1", ["010.0.0.1"], None),
        ("10.0.0.1", [""], None),
    ],
)
def test_the_chain_is_read_from_the_right(peer, values, expected):
    assert client_address(peer, "X-Forwarded-For", values, TRUSTED) == expected


def test_the_standard_header():
    value = 'for=192.168.0.1, For="[2001:db8::1]:4711";proto=https, for=10.0.0.2'
    assert client_address("10.0.0.1", "Forwarded", [value], TRUSTED) == "2001:db8::1"


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ('host="a;for=10.0.0.1";for=203.0.113.9', "203.0.113.9"),
        ('for=203.0.113.9;host="a,for=192.168.0.1"', "203.0.113.9"),
        ('for=203.0.113.9;host="a,for=192.168.0.1;x=";by="b"', "203.0.113.9"),
        (r'host="a\";for=192.168.0.1;x=\"";for=203.0.113.9', "203.0.113.9"),
        ('for="192.168.0.1, for=203.0.113.9', "203.0.113.9"),
        (r'for="203.0.113.\9"', "203.0.113.9"),
        ("for=203.0.113.9,, for=10.0.0.2", "203.0.113.9"),
        ("for=[2001:db8::1]:80; proto=https", "2001:db8::1"),
        ("for=192.168.0.1;for=203.0.113.9", None),
        ("for=192.168.0.1, proto=https", None),
        ("for=_hidden", None),
        ('junk", for=10.0.0.2', None),
    ],
)
def test_the_standard_header_is_parsed_by_its_grammar(value, expected):
    assert client_address("10.0.0.1", "Forwarded", [value], TRUSTED) == expected


@given(st.text('for=192.168.0.1;,"\\ '))
def test_nothing_in_a_quoted_value_changes_the_address(host):
    quoted = host.replace("\\", "\\\\").replace('"', '\\"')
    value = f'for=192.168.0.1, for="203.0.113.9";host="{quoted}";by="b"'
    assert client_address("10.0.0.1", "Forwarded", [value], TRUSTED) in ("203.0.113.9", None)


def test_what_is_private():
    private = ["10.1.1.1", "172.31.0.1", "192.168.1.1", "127.0.0.1", "::1", "fc00::1", "::ffff:10.0.0.1"]
    public = [
        "203.0.113.5",
        "172.32.0.1",
        "100.64.0.1",
        "169.254.0.1",
        "2001:db8::1",
        "fe80::1",
        "::ffff:203.0.113.5",
    ]
    assert list(filter(is_private, private + public)) == private


def test_an_ipv6_customer_counts_as_one():
    assert throttle_key("2001:db8::1") == throttle_key("2001:db8::ffff") != throttle_key("2001:db8:0:1::1")


@given(st.text() | st.text('0123456789.:,[]%f ="or'), st.sampled_from(["X-Forwarded-For", "Forwarded"]))
def test_fuzz_what_a_client_writes_never_outweighs_the_proxys_entry(forged, header):
    own = "for=203.0.113.7" if header == "Forwarded" else "203.0.113.7"
    assert client_address("10.0.0.1", header, [f"{forged}, {own}"], TRUSTED) == "203.0.113.7"
    alone = client_address("10.0.0.1", header, [forged], TRUSTED)
    assert alone is None or str(ipaddress.ip_address(alone)) == alone
