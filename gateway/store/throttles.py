"""Counts of password attempts. One is counted before it is tried, so parallel guesses cannot outrun it."""

import math
import time

import sqlalchemy as sa

from gateway.store.database import upsert
from gateway.store.schema import throttles


def reserve(connection: sa.Connection, limits: dict[str, int], window: float) -> int:
    """Count one attempt under each key. If one is over its limit, count none and give the seconds to wait."""
    now, wait = time.time(), 0
    lapsed = (throttles.c.expires_at <= now) | (throttles.c.attempts <= 0)
    for key, limit in sorted(limits.items()):
        insert = upsert(connection, throttles).values(key=key, attempts=1, expires_at=now + window)
        statement = insert.on_conflict_do_update(
            index_elements=["key"],
            set_={
                "attempts": sa.case((lapsed, 1), else_=throttles.c.attempts + 1),
                "expires_at": sa.case((lapsed, now + window), else_=throttles.c.expires_at),
            },
        )
        attempts, expires_at = connection.execute(
            statement.returning(throttles.c.attempts, throttles.c.expires_at)
        ).one()
        if attempts > limit:
            wait = max(wait, math.ceil(expires_at - now))
    if wait:
        refund(connection, list(limits))
    return wait


def refund(connection: sa.Connection, keys: list[str], clear: str | None = None) -> None:
    for key in sorted(keys):
        attempts = 0 if key == clear else throttles.c.attempts - 1
        connection.execute(throttles.update().where(throttles.c.key == key).values(attempts=attempts))
    connection.execute(throttles.delete().where(throttles.c.key.in_(keys), throttles.c.attempts <= 0))
