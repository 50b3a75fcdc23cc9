"""The record of every login attempt and every change by an operator."""

import time

import sqlalchemy as sa

from gateway.identity import Json, Reason
from gateway.store.schema import REFUSED, audit
from gateway.store.users import name_key
from gateway.text import storable

_SUMMARY = [column for column in audit.c if column.name not in ("explanation", "username_key")]


def record(
    connection: sa.Connection,
    event: str,
    detail: str,
    reason: Reason = Reason.OK,
    explanation: Json | None = None,
    **facts: str | None,
) -> None:
    """`facts` are provider, subject, username, client_ip, request_id and actor."""
    row: Json = {name: storable(value[:256]) for name, value in facts.items() if value}
    if "username" in row:
        row["username_key"] = name_key(row["username"])[:256]
    row |= {"at": time.time(), "event": event, "reason": reason.value, "detail": storable(detail[:4000])}
    connection.execute(audit.insert(), row | {"explanation": explanation})


def page(
    connection: sa.Connection, limit: int, before: int | None = None, username: str = "", **filters: str
) -> list[Json]:
    """Newest first. An empty filter is no filter, and the reason "refused" is any but ok."""
    query = sa.select(*_SUMMARY).order_by(audit.c.id.desc()).limit(limit)
    if before:
        query = query.where(audit.c.id < before)
    for name, value in (filters | {"username_key": name_key(username)}).items():
        if (name, value) == ("reason", "refused"):
            query = query.where(REFUSED)
        elif value:
            query = query.where(audit.c[name] == storable(value))
    return [dict(row) for row in connection.execute(query).mappings()]


def get(connection: sa.Connection, record_id: int) -> Json | None:
    row = (
        connection.execute(sa.select(*_SUMMARY, audit.c.explanation).where(audit.c.id == record_id))
        .mappings()
        .first()
    )
    return dict(row) if row else None
