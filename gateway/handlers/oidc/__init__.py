"""OpenID Connect: the authorization code flow with PKCE, refresh, logout and bearer tokens."""

from gateway.handlers.oidc.handler import OidcHandler

__all__ = ["OidcHandler"]
