"""Chromium and Debian's SimpleSAMLphp, which is on another site and requires signed requests."""

import base64
import re
from urllib.parse import parse_qs

import pytest
from playwright.async_api import expect

from tests.support import peers
from tests.support.harness import EVERYONE
from tests.support.saml import write_pair

DEEP_LINK = "/orders?filter=" + "long%20enough&" * 10
POST = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST"


async def sign_in(page, gateway):
    await page.goto(gateway.url + DEEP_LINK)
    await page.get_by_role("link", name="Login with corp").click()
    await page.locator("[name=username]").fill("grace")
    await page.locator("[name=password]").fill("secret")
    async with page.expect_request(f"{gateway.url}/api/v01/auth/login_corp") as posted:
        await page.locator("[name=password]").press("Enter")
    await expect(page.get_by_role("heading")).to_have_text("Hello, grace@example.com")
    await expect(page.locator("dl")).to_contain_text("ops, noc")
    assert page.url == gateway.url + DEEP_LINK
    return await posted.value


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"assertion.encryption": True, "nameid.encryption": True},
        {"SingleSignOnServiceBinding": [POST], "SingleLogoutServiceBinding": [POST]},
    ],
    ids=["plain", "encrypted", "post only"],
)
async def test_in_and_out_both_ways(page, before_sample_backend, tmp_path, options):
    gateway, (certificate, key) = before_sample_backend, write_pair(tmp_path, "sp")
    with peers.simplesamlphp(tmp_path, **options) as idp:
        provider = {
            "name": "corp",
            "protocol": "saml",
            "metadata_url": f"{idp}/saml2/idp/metadata.php",
            "username": "email",
        }
        gateway.configure(
            providers=[
                provider
                | {"certificate_file": certificate, "private_key_file": key, "user_creation_rules": EVERYONE}
            ]
        )
        (tmp_path / "sp.xml").write_text((await gateway.command("saml", "metadata")).stdout)
        await gateway.spawn()
        if not options:
            unsigned = re.sub("&Sig[^&]*", "", (await gateway.agent().get("/_gateway/start/corp")).location)
            assert "no signature found" in (await gateway.agent().visit(unsigned)).text

        posted = await sign_in(page, gateway)
        xml = base64.b64decode(parse_qs(posted.post_data)["SAMLResponse"][0])
        assert (b"EncryptedAssertion" in xml) == ("assertion.encryption" in options)
        assert "cookie" not in await posted.all_headers()

        await page.get_by_role("link", name="Sign out").click()
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_role("heading")).to_have_text("You are signed out")
        assert "/saml/corp/logout" in page.url and await page.get_by_role("alert").count() == 0

        await sign_in(page, gateway)  # It asks for the password again, so its own session had ended.
        await page.goto(f"{idp}/saml2/idp/SingleLogoutService.php?ReturnTo={idp}/logout.php")
        await page.wait_for_url(f"{idp}/logout.php")
        await page.goto(gateway.url)
        await expect(page.get_by_role("heading")).to_have_text("Sign in")
        assert (
            await gateway.last_detail() == "by the provider: 1 session(s) ended"
            and len(await gateway.users()) == 1
        )
