"""Signs a token through the signer, and verifies it from the mounted JWKS with PyJWT."""

import json
import os
import ssl
import urllib.request
from pathlib import Path
from typing import Any

import jwt

MOUNT = Path(os.environ.get("MOUNT", "/var/run/keywright"))
NAMESPACE = os.environ.get("NAMESPACE", "default")


def sign(claims: dict[str, Any]) -> str:
    request = urllib.request.Request(
        f"{(MOUNT / 'url').read_text()}/v1/namespaces/{NAMESPACE}/signingprofiles/api/sign",
        data=json.dumps({"claims": claims, "ttl": "15m"}).encode(),
        # The kubelet renews this file, so it is read each time.
        headers={"Authorization": f"Bearer {(MOUNT / 'token').read_text()}"},
    )
    tls = ssl.create_default_context(cafile=MOUNT / "ca.crt")
    with urllib.request.urlopen(request, context=tls, timeout=10) as reply:
        return str(json.load(reply)["token"])


def verify(token: str) -> dict[str, Any]:
    # So is this one, which changes with each rotation.
    keys = jwt.PyJWKSet.from_json((MOUNT / "jwks.json").read_text())
    return jwt.decode(token, keys[jwt.get_unverified_header(token)["kid"]])


if __name__ == "__main__":
    print(json.dumps(verify(sign({"sub": "alice"}))))
