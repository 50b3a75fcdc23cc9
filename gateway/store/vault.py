"""Encryption of what the database holds, under a secret that is not in it."""

import base64
import hmac
import json
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from cryptography.fernet import Fernet, InvalidToken

from gateway.settings.model import Settings
from gateway.settings.types import reveal
from gateway.store.database import StoreError
from gateway.text import decode


class Vault:
    def __init__(self, secret: str) -> None:
        self._secret = secret.encode()
        self._fernet = Fernet(base64.urlsafe_b64encode(bytes.fromhex(self.digest("encryption"))))

    @classmethod
    def of(cls, settings: Settings) -> "Vault":
        return cls(reveal(settings.secret_key) or _secret_from(settings.data_dir / "secret.key"))

    def digest(self, *parts: object) -> str:
        """A value that every node can work out, and nobody else. The first part names its use."""
        return hmac.digest(self._secret, json.dumps(parts).encode(), "sha256").hex()

    def seal(self, value: Any) -> str:
        return self._fernet.encrypt(json.dumps(value).encode()).decode()

    def open(self, sealed: str) -> Any:
        try:
            return json.loads(self._fernet.decrypt(sealed))
        except InvalidToken:
            raise StoreError(
                "the database was encrypted under another secret. Give every node the same secret_key (the "
                "first node's is in its data_dir, as secret.key). If it is lost: apio-gateway keys rotate --now"
            ) from None


def _secret_from(path: Path) -> str:
    try:
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Linked into place when whole, so processes that start together agree on one secret.
            with tempfile.NamedTemporaryFile("w", dir=path.parent) as file:
                print(secrets.token_hex(32), file=file, flush=True)
                os.fsync(file.fileno())
                with suppress(FileExistsError):
                    os.link(file.name, path)
        secret = decode(path.read_bytes()).strip()
    except OSError as error:
        raise StoreError(f"cannot use {path}: {error.strerror}. Set data_dir or secret_key.") from None
    if len(secret) < 32:
        raise StoreError(f"{path} is damaged. Restore it from a backup.")
    return secret
