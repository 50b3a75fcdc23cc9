"""Writing a body in the chunked transfer coding (RFC 9112, section 7.1), with no extensions and no trailers."""

LAST_CHUNK = b"0\r\n\r\n"


def as_chunk(data: bytes, is_last: bool = False) -> bytes:
    """Empty data gives no chunk, since an empty one would end the body."""
    chunk = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
    return chunk + LAST_CHUNK if is_last else chunk
