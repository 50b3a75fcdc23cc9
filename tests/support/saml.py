"""A second SAML implementation: pysaml2 writes, signs (through the xmlsec1 program) and encrypts the responses."""

import base64
from functools import cache
from urllib.parse import parse_qsl, urlsplit

from lxml import etree
from saml2 import BINDING_HTTP_POST, BINDING_HTTP_REDIRECT, saml, xmldsig
from saml2.config import IdPConfig
from saml2.metadata import entity_descriptor
from saml2.server import Server
from saml2.sigver import pre_signature_part

from gateway import configuration
from gateway.handlers.saml.crypto import generate_pair
from gateway.handlers.saml.names import NS
from tests.support.harness import EVERYONE
from tests.support.peers import program

ENTITY, ACS = "test idp", "/api/v01/auth/login_corp"


@cache
def pair(name):
    return generate_pair(name, 365, 2048)


def write_pair(folder, name):
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    for path, text in zip(paths, pair(name), strict=True):
        path.write_text(text)
    return tuple(map(str, paths))


def find(root, path):
    return root.find(f".//{path}", NS)


def drop(root, path):
    for element in root.findall(f".//{path}", NS):
        element.getparent().remove(element)


class Idp:
    def __init__(self, folder, binding=BINDING_HTTP_REDIRECT, keys="idp"):
        self.folder, self.binding = folder, binding
        certificate, key = write_pair(folder, keys)
        endpoints = {
            "single_sign_on_service": [("https://idp.invalid/sso?tenant=1", binding)],
            "single_logout_service": [("https://idp.invalid/slo", binding)],
        }
        policy = {"default": {"lifetime": {"minutes": 5}, "name_form": saml.NAME_FORMAT_URI}}
        self._config = {
            "entityid": ENTITY,
            "cert_file": certificate,
            "key_file": key,
            "xmlsec_binary": program("xmlsec1"),
        }
        self._config["service"] = {"idp": {"endpoints": endpoints, "policy": policy}}
        self.metadata = str(entity_descriptor(IdPConfig().load(self._config)))

    def provider(self, **more):
        certificate, key = write_pair(self.folder, "sp")
        entry = {"name": "corp", "protocol": "saml", "metadata": self.metadata, "entity_id": "apio-dev"}
        return (
            entry
            | {"certificate_file": certificate, "private_key_file": key, "user_creation_rules": EVERYONE}
            | more
        )

    def register(self, gateway):
        """Take the gateway's metadata, as an administrator would."""
        handler = configuration.load(gateway.path).handlers["corp"]
        self.acs_url, self.logout_url = handler.callback_url, handler.logout_url
        config = self._config | {"metadata": {"inline": [handler.sp_metadata().decode()]}}
        self.server = Server(config=IdPConfig().load(config))
        return gateway

    def fields_of(self, reply):
        """What a redirect or a self-posting form carries."""
        if reply.status == 200:
            return dict(reply.page.forms[0].fields)
        return dict(parse_qsl(urlsplit(reply.location).query))

    def signed(self, fields):
        if self.binding == BINDING_HTTP_POST:
            return {}
        return {
            "relay_state": fields.get("RelayState"),
            "sigalg": fields["SigAlg"],
            "signature": fields["Signature"],
        }

    def read_request(self, fields):
        self.server.config.setattr("idp", "want_authn_requests_signed", True)
        return self.server.parse_authn_request(
            fields["SAMLRequest"], self.binding, **self.signed(fields)
        ).message

    def response(
        self, request_id, sign="assertion", encrypt=False, sha1=False, edit=None, name_id="ada", **options
    ):
        """`edit` changes the document before it is signed."""
        algorithms = {"sign_alg": xmldsig.SIG_RSA_SHA256, "digest_alg": xmldsig.DIGEST_SHA256}
        if sha1:
            algorithms = {"sign_alg": xmldsig.SIG_RSA_SHA1, "digest_alg": xmldsig.DIGEST_SHA1}
        made = self.server.create_authn_response(
            options.pop(
                "attributes",
                {"mail": ["ada@example.com"], "isMemberOf": ["ops", "noc"], "displayName": ["Ada"]},
            ),
            request_id,
            self.acs_url,
            "apio-dev",
            name_id=saml.NameID(text=name_id, format=options.pop("format", saml.NAMEID_FORMAT_PERSISTENT)),
            authn={"class_ref": saml.AUTHN_PASSWORD},
            sign_response=encrypt and sign in ("response", "both"),
            sign_assertion=encrypt and sign in ("assertion", "both"),
            encrypt_assertion=encrypt,
            **algorithms,
            **options,
        )
        if encrypt:
            return str(made)
        parts = [made.assertion] * (sign in ("assertion", "both")) + [made] * (sign in ("response", "both"))
        for part in parts:
            part.signature = pre_signature_part(part.id, self.server.sec.my_cert, **algorithms)
        root = etree.fromstring(str(made).encode())
        if edit:
            edit(root)
        xml = etree.tostring(root).decode()
        for part in parts:
            xml = self.server.sec.sign_statement(xml, f"{part.c_namespace}:{part.c_tag}", node_id=part.id)
        return xml

    async def begin(self, agent, next_url="/"):
        fields = self.fields_of(await agent.get(f"/_gateway/start/corp?next={next_url}"))
        return self.read_request(fields).id, fields["RelayState"]

    @staticmethod
    def form(xml, relay_state=None):
        return {"SAMLResponse": base64.b64encode(xml.encode()).decode()} | (
            {"RelayState": relay_state} if relay_state else {}
        )

    async def login(self, gateway, next_url="/", tamper=lambda xml: xml, **options):
        agent = gateway.agent()
        request_id, relay_state = await self.begin(agent, next_url)
        agent.posted = self.form(tamper(self.response(request_id, **options)), relay_state)
        agent.landed = await agent.post(ACS, data=agent.posted, follow=True)
        return agent

    async def send(self, agent, message, sign=True, response=False):
        """A logout message, by this IdP's binding."""
        xml = str(message)
        if self.binding == BINDING_HTTP_POST:
            if sign:
                xml = self.server.sign(
                    message, sign_alg=xmldsig.SIG_RSA_SHA256, digest_alg=xmldsig.DIGEST_SHA256
                )
            field = "SAMLResponse" if response else "SAMLRequest"
            return await agent.post(
                self.logout_url, data={field: base64.b64encode(xml.encode()).decode(), "RelayState": "a b"}
            )
        sent = self.server.apply_binding(
            self.binding, xml, self.logout_url, "a b", response, sign, xmldsig.SIG_RSA_SHA256
        )
        return await agent.get(dict(sent["headers"])["Location"])
