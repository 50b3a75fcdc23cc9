"""The settings of each protocol, and of the Broadsoft gateways."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from gateway.settings.types import (
    AnyCase,
    BaseUrl,
    Duration,
    DurationOrZero,
    File,
    Finding,
    HeaderName,
    Name,
    Networks,
    OneOrMany,
    RuleText,
    Secret,
    Section,
    TemplateText,
    Text,
    Url,
    UrlPath,
)


class Peer(Section):
    """Something that the gateway calls."""

    timeout: Duration = 10
    ca_file: File | None = None
    client_tls_cert: File | None = None
    client_tls_key: File | None = None
    tls_verify: bool = True

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        if self.client_tls_key and not self.client_tls_cert:
            yield ("client_tls_cert",), "is needed along with client_tls_key. Add it."


class BroadsoftGateway(Peer):
    url: BaseUrl
    backup_urls: Annotated[list[BaseUrl], OneOrMany] = []
    login_url: UrlPath = "/api/v1/login/"
    username_field: Text = "username"
    password_field: Text = "password"
    type_field: Text = "profile.broadsoft_type"
    system_types: Annotated[list[Text], OneOrMany] = ["System", "Provisioning"]
    username: Text | None = Field(default=None, description="The service account for user look-ups.")
    password: Secret | None = None
    password_file: File | None = None
    service_auth: Annotated[Literal["basic", "login"], AnyCase] = "basic"
    token_field: Text = "token"

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        yield from self.both_or_neither("username", "password")


class CreationRule(Section):
    rule: RuleText
    user_profile: Text | None = None
    ui_profile: Text | None = None
    is_system: bool = False


class AuthorisationHandler(Section):
    name: Annotated[Literal["broadsoft"], AnyCase]
    gateway: Text
    username_template: TemplateText = "{{ username }}"
    lookup_url: UrlPath = "/api/v1/users/{username}/"

    def problems(self) -> Iterator[Finding]:
        if "{username}" not in self.lookup_url:
            yield ("lookup_url",), "must hold {username}, or every login would find the same user."


class Provider(Section):
    name: Name
    protocol: str
    enabled: bool = True
    show_login: bool = True
    username: RuleText | None = Field(
        default=None, description="An expression that gives the name of a new user."
    )
    subject: RuleText | None = Field(
        default=None,
        description="An expression that gives a person's lasting id, in place of the protocol's own.",
    )
    extra_auth_rules: Annotated[list[RuleText], OneOrMany] = Field(
        default=[], description="All must hold, at every login."
    )
    user_creation_rules: list[CreationRule] = Field(
        default=[], description="The first that matches creates an unknown user."
    )
    authorisation_handler: Annotated[AuthorisationHandler | None, BeforeValidator(lambda v: v or None)] = None
    valid_redirects: Annotated[list[Url], OneOrMany] = []

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        for index, creation in enumerate(self.user_creation_rules):
            if creation.is_system and (self.protocol == "broadsoft" or self.authorisation_handler):
                yield (
                    ("user_creation_rules", index, "is_system"),
                    "a Broadsoft user never gets the system flag automatically. Remove this key, and "
                    "grant the flag with: apio-gateway users set NAME --system",
                )


class Oidc(Provider, Peer):
    protocol: Literal["oidc"]
    provider: Annotated[Literal["oidc", "oam", "entra", "google", "keycloak"], AnyCase] = "oidc"
    token_issuer: Text | None = None
    client_id: Text
    client_secret: Secret | None = None
    client_secret_file: File | None = None
    private_key: Secret | None = None
    private_key_file: File | None = None
    private_key_id: Text | None = None
    token_auth_method: (
        Annotated[Literal["client_secret_basic", "client_secret_post", "private_key_jwt", "none"], AnyCase]
        | None
    ) = None
    scope: Annotated[Text, BeforeValidator(lambda v: " ".join(map(str, v)) if isinstance(v, list) else v)] = (
        "openid profile email"
    )
    auth_endpoint: Url | None = None
    token_endpoint: Url | None = None
    jwks_uri: Url | None = None
    userinfo_endpoint: Url | None = None
    end_session_endpoint: Url | None = None
    redirect_uri: Url | None = None
    auth_params: dict[str, Text] = {}
    domain: Text | None = None
    tenants: Annotated[list[Text], OneOrMany] = []
    userinfo: bool = True
    single_logout: bool = True
    refresh_interval: Duration | None = Field(
        default=None, description="Ask the provider again this often, and run the extra rules on its answer."
    )
    bearer_audience: Text | None = Field(
        default=None,
        description="Accept this provider's JWT access tokens for this audience as bearer tokens.",
    )
    clock_skew: DurationOrZero = 60

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        by_hand = self.auth_endpoint and self.token_endpoint and self.jwks_uri
        if not self.token_issuer:
            if self.provider != "google":
                yield ("token_issuer",), "is required. Copy `issuer` from the provider's discovery document."
        elif not by_hand and not self.token_issuer.startswith(("https://", "http://")):
            yield (
                ("token_issuer",),
                "must be a URL, unless auth_endpoint, token_endpoint and jwks_uri are given.",
            )
        needed = {
            "none": "",
            "private_key_jwt": "private_key",
            None: "private_key" if self.private_key else None,
        }
        key = needed.get(self.token_auth_method)
        if key is None and not self.client_secret:
            yield (
                ("client_secret",),
                "is required. Give it, or private_key_file, or token_auth_method: none for a public client.",
            )
        elif key and not self.private_key:
            yield ("private_key_file",), "is required for private_key_jwt. Add it."
        if "openid" not in self.scope.split():
            yield ("scope",), "must hold openid, or the provider sends no ID token."
        if self.provider == "oam" and not self.domain:
            yield ("domain",), "is required for oam. Give the name of the identity domain."
        if self.bearer_audience == self.client_id:
            yield (
                ("bearer_audience",),
                "must differ from client_id, or an ID token would pass as an API token.",
            )


class Saml(Provider, Peer):
    protocol: Literal["saml"]
    metadata: str | None = None
    metadata_file: File | None = None
    metadata_url: Url | None = None
    metadata_refresh: Duration = 3600
    idp_entity_id: Text | None = None
    entity_id: Text | None = None
    acs_url: Url | None = None
    certificate: str | None = None
    certificate_file: File | None = None
    private_key: Secret | None = None
    private_key_file: File | None = None
    name_id_format: Text | None = None
    authn_context: Annotated[list[Text], OneOrMany] = []
    allow_unsolicited: bool = False
    allow_sha1: bool = False
    single_logout: bool = True
    clock_skew: DurationOrZero = 120

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        if bool(self.metadata or self.metadata_file) == bool(self.metadata_url):
            yield ("metadata_file",), "give exactly one of metadata_file, metadata and metadata_url."
        for key in ("certificate", "private_key"):
            if not (getattr(self, key) or getattr(self, f"{key}_file")):
                yield (f"{key}_file",), "is required. Make a pair with: apio-gateway saml keygen"


class Webseal(Provider):
    protocol: Literal["webseal"]
    trusted_ips: Networks
    ip_http_header: HeaderName | None = None
    encoding: Annotated[Literal["utf8_uri", "utf8_bin", "lcp_uri", "lcp_bin"], AnyCase] = "utf8_uri"
    code_page: Text = "iso-8859-1"
    login_url: Url | None = Field(
        default=None, description="Where the login page's link leads: the junction's own address."
    )

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        if not self.trusted_ips:
            yield ("trusted_ips",), "is empty, so nobody could log in. List the addresses of WebSEAL."
        try:
            "a".encode(self.code_page)
        except LookupError:
            yield ("code_page",), "is not a known code page. Use a name such as iso-8859-1 or cp1252."


class SoapToken(Provider, Peer):
    protocol: Literal["soap-token"]
    url: Url
    request_template: Secret | None = None
    request_template_file: File | None = None
    success: str
    claims: dict[str, str]
    namespaces: dict[str, Text] = {}
    token_parameter: Text = "token"
    token_header: HeaderName | None = None
    soap_action: Text | None = None
    soap_version: Annotated[
        Literal["1.1", "1.2"] | None, WithJsonSchema({"enum": [1.1, 1.2, "1.1", "1.2"]})
    ] = None
    ip_http_header: HeaderName | None = None
    login_url: Url | None = Field(
        default=None, description="Where the login page's link leads: the portal that hands out tokens."
    )
    replay_window: Duration = 30 * 86400

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        if "sub" not in self.claims:
            yield ("claims",), "needs sub: the XPath of the user's id in the reply."
        if not self.request_template:
            yield ("request_template",), "is required. Give the SOAP envelope, with {{ token }} in it."


def _proxies(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    return {str(name): name for name in names} if isinstance(names, list) else names


class Broadsoft(Provider):
    protocol: Literal["broadsoft"]
    proxies: Annotated[
        dict[str, Text], BeforeValidator(_proxies), WithJsonSchema({"type": ["object", "array", "string"]})
    ]

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        if not self.proxies:
            yield ("proxies",), "is empty, so nobody could log in. Map a proxy name to a gateway name."


def _protocol_in_any_case(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    data = {str(key).lower(): value for key, value in data.items()}
    if isinstance(data.get("protocol"), str):
        data["protocol"] = data["protocol"].strip().lower()
    return data


PROTOCOLS: dict[str, type[Provider]] = {
    "oidc": Oidc,
    "saml": Saml,
    "webseal": Webseal,
    "soap-token": SoapToken,
    "broadsoft": Broadsoft,
}
AnyProvider = Annotated[
    Oidc | Saml | Webseal | SoapToken | Broadsoft,
    Field(discriminator="protocol"),
    BeforeValidator(_protocol_in_any_case),
]
