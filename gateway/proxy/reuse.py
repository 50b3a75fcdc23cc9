"""When a connection to an upstream may carry another request.

A backend that answers without reading a body takes that body for the start of the next request, and nothing on
the wire shows whether it has. So:

- A body that could be a request, or that the gateway has not seen whole, ends its connection. The backend is
  asked to close it, so that it never looks at the body again.
- Any other body, such as JSON, can at worst spoil the next request. The backend's complaint may quote it, so
  that complaint must reach nobody but the body's sender. The connection goes to the same sender's next request,
  or to a request that can be repeated on a new connection if the answer looks like a complaint.
"""

from collections.abc import Hashable

from gateway.identity import Reason
from gateway.proxy.connection import UpstreamConnection
from gateway.proxy.outgoing import OutgoingRequest
from gateway.proxy.request_body import could_be_a_request

#: Backends seldom read a body on these.
_METHODS_WITHOUT_A_BODY = frozenset(("GET", "HEAD", "OPTIONS", "DELETE"))
#: These sign in the connection, and not the request.
_CONNECTION_BOUND_SCHEMES = (b"ntlm", b"negotiate", b"kerberos")
#: What servers answer to a request line with something in front of it.
_PARSE_ERRORS = frozenset((400, 404, 405, 408, 413, 414, 431, 501, 505))


def sender_of(outgoing: OutgoingRequest) -> Hashable:
    """Equal for two requests only if one person made both, as far as the gateway can tell."""
    request = outgoing.context
    if request.caller:
        return request.caller.session.id
    return hash((request.client_ip, request.head.cookies, request.head.authorization))


def must_close(outgoing: OutgoingRequest) -> bool:
    """Whether this has to be the last request on its connection, whatever the reply."""
    head, body = outgoing.context.head, outgoing.body
    if head.websocket:
        return True
    if head.authorization and head.authorization.lower().startswith(_CONNECTION_BOUND_SCHEMES):
        return True
    if body is None:
        return False
    if body.buffered is None or outgoing.context.method in _METHODS_WITHOUT_A_BODY:
        return True
    return could_be_a_request(body.buffered)


def must_repeat(outgoing: OutgoingRequest, connection: UpstreamConnection) -> bool:
    """Whether what a connection from the pool gave may be the fault of that connection's past."""
    follows_a_body = connection.last_body_from is not None
    if connection.status:
        return follows_a_body and outgoing.is_repeatable and connection.status in _PARSE_ERRORS
    assert connection.error
    if not outgoing.is_repeatable or connection.error.reason is not Reason.UPSTREAM_UNAVAILABLE:
        return False
    was_closed_while_idle = connection.bytes_received == 0
    return was_closed_while_idle or follows_a_body


def can_be_reused(outgoing: OutgoingRequest, connection: UpstreamConnection) -> bool:
    """Asked after the whole reply, for a request that did not have to close its connection."""
    if not connection.ended_cleanly:
        return False
    if connection.last_body_from is not None and connection.status in _PARSE_ERRORS:
        return False
    if outgoing.body is None:
        return True
    # An error or a redirect is often decided without reading the body.
    return connection.status < 300 and connection.transport.get_write_buffer_size() == 0
