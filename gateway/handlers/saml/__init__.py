"""SAML 2.0 Web SSO and single logout.

python3-saml and xmlsec do the cryptography. What a response must say is checked here, since the library
compares by prefix, lets required parts be absent, and cannot judge a response at another time.
"""

from gateway.handlers.saml.handler import SamlHandler

__all__ = ["SamlHandler"]
