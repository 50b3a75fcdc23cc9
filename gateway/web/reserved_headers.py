"""Request headers that a backend may take for its proxy's or its server's word. A client's copy never arrives."""

# CGI, WSGI and PHP turn X_Auth and X.Auth into the same variable as X-Auth.
_FOLD = bytes(
    ord(chr(byte).lower()) if chr(byte).isalnum() and byte < 128 else ord("-") for byte in range(256)
)

#: These replace the path that is served: in gunicorn, and in PHP frameworks that were written for IIS.
REPLACING_THE_PATH = frozenset(b"script-name path-info x-original-url x-rewrite-url".split())
_ABOUT_THE_PATH = (
    b"request-uri x-original-uri x-original-path x-original-prefix x-script-name x-vhm-root unencoded-url "
    b"iis-wasurlrewritten x-envoy-original-path x-replaced-path x-middleware-subrequest x-invoke-path "
    b"x-matched-path x-sendfile-type x-accel-mapping"
)
_ABOUT_THE_METHOD = b"request-method x-original-method"
_ABOUT_THE_HOST_OR_SCHEME = (
    b"x-host x-original-host x-http-host-override x-vhm-host x-scheme x-url-scheme x-original-proto x-https "
    b"front-end-https x-arr-ssl"
)
_ABOUT_THE_ADDRESS = (
    b"forwarded forwarded-for x-forwarded x-real-ip client-ip x-client-ip true-client-ip x-cluster-client-ip "
    b"cf-connecting-ip fastly-client-ip proxy-client-ip wl-proxy-client-ip x-envoy-external-address "
    b"x-original-for x-original-forwarded-for x-originating-ip x-remote-ip x-remote-addr remote-addr"
)
_ABOUT_THE_USER = b"remote-user x-remote-user x-arr-clientcert"
#: CGI makes HTTP_PROXY of it, which many HTTP clients obey.
_HTTPOXY = b"proxy"
_NAMES = REPLACING_THE_PATH.union(
    *map(
        bytes.split,
        (_ABOUT_THE_PATH, _ABOUT_THE_METHOD, _ABOUT_THE_HOST_OR_SCHEME, _ABOUT_THE_ADDRESS, _ABOUT_THE_USER),
    ),
    [_HTTPOXY],
)
#: Ours, a proxy's, an access manager's, those of Tomcat's SSLValve, and those of IIS for ASP.NET Core.
_PREFIXES = (b"x-auth-request-", b"x-forwarded-", b"iv-", b"ssl-client-", b"ssl-cipher", b"ms-aspnetcore-")

#: The variables of CGI (RFC 3875), uWSGI, PHP-FPM and IIS. A server that is told to take one from its proxy looks
#: for the spelling with underscores, so a header such as Content-Type or Server-Name still passes.
_VARIABLES = frozenset(
    b"auth-type auth-user logon-user content-type context-document-root context-prefix document-root document-uri "
    b"gateway-interface orig-path-info orig-script-name orig-script-filename path-translated query-string raw-uri "
    b"redirect-query-string redirect-remote-user redirect-status redirect-url remote-host remote-ident remote-port "
    b"request-scheme script-filename script-uri script-url server-addr server-name server-port server-protocol "
    b"server-software".split()
)
_VARIABLE_PREFIXES = (b"fcgi-", b"http-", b"php-", b"ssl-", b"uwsgi-")


def fold(name: bytes) -> bytes:
    """One spelling for all the names that some backend cannot tell apart."""
    return name.translate(_FOLD)


def is_reserved(name: bytes) -> bool:
    folded = fold(name)
    if folded in _NAMES or folded.startswith(_PREFIXES):
        return True
    return b"_" in name and (folded in _VARIABLES or folded.startswith(_VARIABLE_PREFIXES))
