"""What a release stored opens, whole, in every later one. A fixture is never written again."""

import json
import sqlite3
from contextlib import closing

import pytest

from gateway.verify import HEADER, Verifier
from tests.support.harness import ROOT, bearer

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("store-*.sql"))
KEPT = ("users", "identities", "sessions", "one_time", "throttles", "keys", "audit")


def test_there_is_a_fixture():
    assert FIXTURES[0].name == "store-0001.sql"


@pytest.mark.parametrize("target", ["sqlite", "copied to postgresql"])
@pytest.mark.parametrize("dump", FIXTURES, ids=lambda path: path.stem)
async def test_a_released_store_opens_whole(
    request, prepare, idp, backend, broadsoft, token_service, dump, target
):
    facts = json.loads(dump.with_suffix(".json").read_text())
    century = "36500d"
    settings = broadsoft.settings()
    settings["providers"] += [idp.provider(), token_service.provider()]
    gateway = prepare(
        **settings,
        public_url=facts["public_url"],
        session={"idle_timeout": century},
        audit={"retention": century},
    )
    (gateway.folder / "state").mkdir()
    (gateway.folder / "state" / "secret.key").write_text(facts["secret_key"])
    with closing(sqlite3.connect(gateway.folder / "state" / "gateway.db")) as database:
        database.executescript(dump.read_text())
        counts = {table: database.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in KEPT}
    assert all(counts.values())
    if target != "sqlite":
        gateway.configure(database_url=request.getfixturevalue("postgres").settings()["database_url"])
        assert (await gateway.command("store", "copy")).returncode == 0
        assert "already has rows" in (await gateway.command("store", "copy")).stderr
    await gateway.serve()
    assert {table: await gateway.count(table) for table in KEPT} == counts
    assert [user.summary() for user in await gateway.users()] == facts["users"]
    assert [record["detail"] for record in await gateway.audit()] == facts["audit"]
    agent, cookie = gateway.agent(), {"Cookie": facts["cookie"]}
    assert (await agent.get("/_gateway/jwks.json")).json == facts["jwks"]
    assert (await agent.get("/", headers=cookie)).json["user"] == "ada@example.com"
    verifier = Verifier(facts["public_url"], backend.url, jwks_url=f"{gateway.url}/_gateway/jwks.json")
    assert (await verifier.verify_async(backend.last.headers[HEADER]))["sub"] == facts["user_id"]
    assert await agent.status("/api/v01/auth/access_token", headers=bearer(facts["refresh_token"])) == 200
    assert await agent.status("/api/v01/auth/login_portal?token=good:spent") == 401
    assert (await agent.post("/api/v01/auth/login", json=broadsoft.credentials())).status == 200
    assert "id_token_hint=eyJ" in (await gateway.agent().post("/_gateway/logout", headers=cookie)).location
    assert len(await gateway.users()) == len(facts["users"])
