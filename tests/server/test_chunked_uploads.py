"""aiohttp's pure-Python parser stays paused after a chunk that fills its buffer, and holds the next one back."""

import asyncio

from tests.support.harness import eventually, status_of


async def test_the_last_chunk_arrives_after_one_that_filled_the_buffer(start, backend):
    gateway = await start(routes=[{"path": "/*", "public": True}], limits={"client_timeout": 5})
    reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port)
    writer.write(b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n")
    await eventually(lambda: backend.requests)
    (request,) = gateway.server.dispatcher.open_requests
    large = b"x" * 200_000
    request.client.data_received(b"%x\r\n%b\r\n" % (len(large), large))  # A socket might split it.
    await eventually(lambda: backend.last.content.total_bytes == len(large))
    writer.write(b"1\r\nx\r\n0\r\n\r\n")
    assert status_of(await reader.readline()) == 200
    writer.close()
