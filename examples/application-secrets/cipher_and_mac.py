"""AES-256-CTR and then HMAC-SHA256, with the keys of the Secret records-keys.

A record is `cipher kid . MAC kid . nonce and ciphertext . tag`, and the tag covers all before it.
"""

import hmac
import json
import os
from base64 import urlsafe_b64decode, urlsafe_b64encode
from pathlib import Path

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def encrypt(mount: Path, plaintext: bytes) -> str:
    cipher_kid, mac_kid = ((mount / name).read_text() for name in ("cipher.kid", "mac.kid"))
    nonce = os.urandom(16)
    body = urlsafe_b64encode(nonce + _ctr(_key(mount, cipher_kid, None), nonce, plaintext))
    signed = f"{cipher_kid}.{mac_kid}.{body.decode()}"
    return f"{signed}.{_tag(mount, mac_kid, signed)}"


def decrypt(mount: Path, record: str) -> bytes:
    """Raises ValueError for a record that was altered, or whose keys were revoked."""
    signed, _, tag = record.rpartition(".")
    cipher_kid, mac_kid, body = signed.split(".")
    if not hmac.compare_digest(tag.encode(), _tag(mount, mac_kid, signed).encode()):
        raise ValueError("the record was altered")
    sealed = urlsafe_b64decode(body)
    return _ctr(_key(mount, cipher_kid, None), sealed[:16], sealed[16:])


def _key(mount: Path, kid: str, alg: str | None) -> bytes:
    """An oct key has no alg, so neither key can be passed off as the other."""
    for key in json.loads((mount / "keys.json").read_text())["keys"]:
        if (key["kid"], key.get("alg")) == (kid, alg):
            return urlsafe_b64decode(key["k"] + "==")
    raise ValueError("the record's key is unknown or revoked")


def _ctr(key: bytes, nonce: bytes, data: bytes) -> bytes:
    stream = Cipher(algorithms.AES256(key), modes.CTR(nonce)).encryptor()
    return stream.update(data) + stream.finalize()


def _tag(mount: Path, kid: str, signed: str) -> str:
    return hmac.new(_key(mount, kid, "HS256"), signed.encode(), "sha256").hexdigest()
