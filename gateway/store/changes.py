"""The feed that tells every process what to drop from its cache."""

import time
from typing import Literal

import sqlalchemy as sa

from gateway.store.schema import changes, counters

Kind = Literal["session", "user", "provider", "keys", "all"]

_COUNTER = counters.c.name == "changes"
_LATEST = sa.select(counters.c.value).where(_COUNTER)


def announce(connection: sa.Connection, kind: Kind, target: str = "") -> None:
    # A counter, not a sequence: its row lock makes changes commit in order, so no reader can skip one.
    step = counters.update().where(_COUNTER).values(value=counters.c.value + 1).returning(counters.c.value)
    number = connection.execute(step).scalar_one()
    connection.execute(
        changes.insert(), {"number": number, "at": time.time(), "kind": kind, "target": target}
    )


def latest(connection: sa.Connection) -> int:
    return int(connection.execute(_LATEST).scalar_one())


def since(connection: sa.Connection, seen: int) -> tuple[int, list[tuple[str, str]]]:
    """The latest number and the changes up to it; "all" if some of them are gone."""
    number = latest(connection)
    if number == seen:
        return number, []
    query = sa.select(changes.c.kind, changes.c.target).where(changes.c.number.between(seen + 1, number))
    found = [(kind, target) for kind, target in connection.execute(query.limit(5000))]
    return number, found if len(found) == number - seen else [("all", "")]
