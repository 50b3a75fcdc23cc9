from hypothesis import given
from hypothesis import strategies as st

from gateway.net.tls import RecordBoundaries


@given(st.lists(st.sampled_from([0, 1, 22, 300]), max_size=4), st.lists(st.integers(1, 40)))
def test_the_ends_of_tls_records_are_found_however_the_bytes_arrive(sizes, steps):
    stream, ends = b"", {0}
    for size in sizes:
        stream += b"\x17\x03\x03" + size.to_bytes(2) + b"\xff" * size
        ends.add(len(stream))
    records, position = RecordBoundaries(), 0
    for step in [*steps, len(stream)]:
        records.feed(stream[position : position + step])
        position = min(position + step, len(stream))
        assert records.is_inside_record == (position not in ends)
