"""The one place that decides a client's address."""

import ipaddress
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from gateway.settings.types import Network

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address

# Not `ipaddress.is_private`, which includes the documentation ranges.
_PRIVATE = tuple(
    map(
        ipaddress.ip_network,
        ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "127.0.0.0/8", "fc00::/7", "::1"),
    )
)
_WITH_PORT = re.compile(r"\[([^\]]+)\](?::[0-9]{1,5})?|([0-9.]+):[0-9]{1,5}")
_MAX_HOPS = 32
#: Beyond RFC 7239, a value may hold a colon or brackets without quotes, as many proxies write it.
_PAIR = re.compile(r'([^\s",;=\\]++)=("(?:[^"\\]|\\.)*+"|[^\s",;\\]*+)')
_ELEMENT = re.compile(rf"[ \t;]*+(?:{_PAIR.pattern}[ \t]*+(?:;[ \t;]*+|\Z))*+")


def parse_address(text: str) -> IpAddress | None:
    """An address with or without brackets, port or zone. A mapped IPv4 address is unwrapped."""
    text = text.strip(" \t")
    return _parse(text) if len(text) <= 80 else None


@lru_cache(maxsize=8192)
def _parse(text: str) -> IpAddress | None:
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2]
    try:
        address = ipaddress.ip_address(text.partition("%")[0] if ":" in text else text)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, ipaddress.IPv6Address) else address


def is_within(text: str | None, networks: Sequence[Network]) -> bool:
    address = parse_address(text) if text else None
    return address is not None and any(address in network for network in networks)


@lru_cache(maxsize=8192)
def is_private(text: str) -> bool:
    return is_within(text, _PRIVATE)


def normal_address(text: str) -> str | None:
    return _normal(text) if len(text) <= 80 else None


@lru_cache(maxsize=8192)
def _normal(text: str) -> str | None:
    address = parse_address(text)
    return None if address is None else str(address)


def membership(networks: Sequence[Network]) -> Callable[[str | None], bool]:
    """`is_within` for normal addresses, with a memory, since each request asks it."""
    return lru_cache(maxsize=8192)(lambda text: is_within(text, networks))


def client_address(
    peer: str, header: str, values: Sequence[str], is_trusted: Callable[[str | None], bool]
) -> str | None:
    """Read a forwarding chain from the right, past trusted hops, and only if the peer is one.

    None when the hop that counts is not an address. Falling back to the proxy's own would make an
    unknown client look private.
    """
    if not values or not is_trusted(peer):
        return peer
    chain = ",".join(values)
    if header.lower() == "forwarded":
        entries = _forwarded_for(chain)
    else:
        entries = reversed(chain.rsplit(",", _MAX_HOPS))
    hop = None
    for entry in entries:
        hop = normal_address(entry)
        if not is_trusted(hop):
            break
    return hop


def _forwarded_for(chain: str) -> Iterator[str]:
    """The `for` of each element of a Forwarded header (RFC 7239), from the right. Empty where there is no single one.

    The left end is the client's, and an unclosed quote there must not swallow what the proxies added. So an
    element is grown leftwards, from comma to comma, until it is well-formed. A comma inside a quoted string
    never begins one, as an odd number of quotes follows it.
    """
    element = ""
    for piece in reversed(chain.rsplit(",", _MAX_HOPS)):
        element = f"{piece},{element}" if element else piece
        if not _ELEMENT.fullmatch(element):
            continue
        pairs = _PAIR.findall(element)
        addresses = [value for name, value in pairs if name.lower() == "for"]
        if len(addresses) == 1:
            yield re.sub(r"\\(.)", r"\1", addresses[0].removeprefix('"').removesuffix('"'))
        elif pairs:
            yield ""
        element = ""
    if element:
        yield ""


def throttle_key(text: str | None) -> str:
    """One IPv6 customer holds a whole /64, so that is what a limit counts."""
    address = parse_address(text) if text else None
    if isinstance(address, ipaddress.IPv6Address):
        return str(ipaddress.IPv6Network((int(address) >> 64 << 64, 64)))
    return str(address or "unknown")
