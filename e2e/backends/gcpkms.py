"""The stand-in for Cloud KMS, with Google's logins. Google's own client administers it."""

import hashlib
import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import jwt
from backend import Backend, policy
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding
from gcpkms_service import Service, State, error
from google.api_core import exceptions
from google.cloud import kms_v1 as kms
from google.oauth2 import service_account
from logins import Google
from web import Json, Request, Response, listen

RING, ELSEWHERE = (
    f"projects/{name}/locations/global/keyRings/keywright" for name in ("local", "other")
)
STEPS = {
    ":destroy": "destroy",
    ":asymmetricSign": "sign",
    "/publicKey": "public-key",
    "/keywright": "probe",
}
SIGNER = "signer@local.iam.gserviceaccount.com"
PERMISSIONS = {
    ":asymmetricSign": "cryptoKeyVersions.useToSign",
    ":macSign": "cryptoKeyVersions.useToSign",
    ":rawEncrypt": "cryptoKeyVersions.useToEncrypt",
    ":rawDecrypt": "cryptoKeyVersions.useToDecrypt",
    ":asymmetricDecrypt": "cryptoKeyVersions.useToDecrypt",
    ":destroy": "cryptoKeyVersions.destroy",
    "/publicKey": "cryptoKeyVersions.viewPublicKey",
    "/keywright": "keyRings.get",
}


class CloudKms(Backend):
    name = "gcpkms"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.service = Service([RING, ELSEWHERE])
        self.google = Google()
        os.environ["REQUESTS_CA_BUNDLE"] = str(self.ca_file)
        accounts: Any = service_account.Credentials
        self.client: Any = kms.KeyManagementServiceClient(
            credentials=accounts.from_service_account_info(self.google.key_file),
            transport="rest",
            client_options={"api_endpoint": listen(self.handle, self.tls)},
        )

    def granted(self, role: str) -> set[str]:
        return set(policy(f"gcpkms-{role}")["includedPermissions"])

    def needs(self, request: Request) -> tuple[str, set[str]]:
        role, token = "operator", request.headers.get("authorization", "").removeprefix("Bearer ")
        with suppress(jwt.InvalidTokenError):
            if jwt.decode(token, options={"verify_signature": False})["iss"] == SIGNER:
                role = "signer"
        kind = "cryptoKeyVersions" if "/cryptoKeyVersions/" in request.path else "cryptoKeys"
        raw = ["cryptoKeyVersions.manageRawPKCS1Keys"] if b"RAW_PKCS1" in request.body else []
        by_method = {
            "GET": [f"{kind}.get"],
            "PATCH": [f"{kind}.update"],
            "POST": ["cryptoKeys.create", "cryptoKeyVersions.create", *raw],
        }
        by_path = [name for end, name in PERMISSIONS.items() if request.path.endswith(end)]
        return role, {f"cloudkms.{name}" for name in by_path or by_method[request.method]}

    def demand_deletion_window(self, days: int) -> None:
        self.service.least_window_days = days

    def make_weak_keys(self) -> None:
        self.service.has_close_primes = True

    def handle(self, request: Request) -> Response:
        if not self.google.admits(request, "cloudkms"):
            return error("UNAUTHENTICATED", "Request had invalid authentication credentials.")
        return self.service.handle(request)

    def step(self, request: Request) -> str:
        by_method = {
            "GET": "read",
            "PATCH": "disable",
            "POST": "other" if ":" in request.path else "create",
        }
        return next(
            (step for end, step in STEPS.items() if request.path.endswith(end)),
            by_method[request.method],
        )

    def refusal(self, fault: str) -> Response:
        return error(
            "RESOURCE_EXHAUSTED" if fault == "throttle" else "PERMISSION_DENIED",
            "refused by the proxy",
        )

    def access(self, url: str) -> Json:
        def account(ring: str, auth: Json, **rest: object) -> Json:
            return {"spec": self.spec(keyRing=ring, endpoint=url, hsm=True, auth=auth), **rest}

        key = {"keySecretRef": {"name": self.secret_name, "key": "key.json"}}
        secret = {"key.json": json.dumps(self.google.key_file)}
        federation = self.google.federation(self.token_file)
        metadata = {"GCE_METADATA_HOST": self.google.url.removeprefix("http://")}
        return {
            "account": account(RING, key, secret=secret),
            "elsewhere": account(ELSEWHERE, key, secret=secret),
            "signer": account(
                RING,
                key,
                secret={"key.json": json.dumps({**self.google.key_file, "client_email": SIGNER})},
            ),
            "identities": [
                account(RING, {"federation": federation}),
                account(RING, {"gke": {}}, environment=metadata),
            ],
        }

    def live_keys(self) -> list[str]:
        names = [key.name.rsplit("/")[-1] for key in self.client.list_crypto_keys(parent=RING)]
        return [name for name in names if self.state(name) != State.DESTROY_SCHEDULED]

    def make_key(
        self, name: str, purpose: str = "ASYMMETRIC_SIGN", algorithm: str = "EC_SIGN_P256_SHA256"
    ) -> str:
        key = {"purpose": purpose, "version_template": {"algorithm": algorithm}}
        self.client.create_crypto_key(parent=RING, crypto_key_id=name, crypto_key=key)
        while self.state(name) == State.PENDING_GENERATION:
            time.sleep(0.05)
        return f"{name}/1"

    def disable_key(self, name: str) -> None:
        change = {"name": version(name), "state": State.DISABLED}
        self.client.update_crypto_key_version(
            crypto_key_version=change, update_mask={"paths": ["state"]}
        )

    def delete_key(self, name: str) -> None:
        self.disable_key(name)
        self.client.destroy_crypto_key_version(name=version(name))

    def tags(self, name: str) -> dict[str, str]:
        return dict(self.client.get_crypto_key(name=f"{RING}/cryptoKeys/{name}").labels)

    def state(self, name: str) -> Any:
        return self.client.get_crypto_key_version(name=version(name)).state

    def satisfies_vendor_client(self) -> None:
        """Drives each operation with Google's client, and checks the results and the errors."""
        client, text = self.client, b"text"

        def public(name: str) -> Any:
            return serialization.load_pem_public_key(
                client.get_public_key(name=version(name)).pem.encode()
            )

        def fails(kind: type[Exception], call: Any, *arguments: object) -> None:
            try:
                call(*arguments)
            except kind:
                return
            raise AssertionError(f"{call} did not raise {kind}")

        self.make_key("ec")
        signing = {"name": version("ec"), "digest": {"sha256": hashlib.sha256(text).digest()}}
        public("ec").verify(
            client.asymmetric_sign(signing).signature, text, ec.ECDSA(hashes.SHA256())
        )
        fails(
            exceptions.BadRequest,
            client.asymmetric_sign,
            {**signing, "digest": {"sha256": b"short"}},
        )
        fails(exceptions.BadRequest, client.asymmetric_sign, {**signing, "digest_crc32c": 1})

        self.make_key("rsa", "ASYMMETRIC_DECRYPT", "RSA_DECRYPT_OAEP_2048_SHA256")
        wrapped = public("rsa").encrypt(
            text, padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
        )
        assert client.asymmetric_decrypt(name=version("rsa"), ciphertext=wrapped).plaintext == text

        self.make_key("mac", "MAC", "HMAC_SHA256")
        assert len(client.mac_sign(name=version("mac"), data=text).mac) == 32

        self.make_key("aes", "RAW_ENCRYPT_DECRYPT", "AES_256_GCM")
        sealed = client.raw_encrypt({"name": version("aes"), "plaintext": text})
        parts = {
            "ciphertext": sealed.ciphertext,
            "initialization_vector": sealed.initialization_vector,
        }
        assert client.raw_decrypt({"name": version("aes"), **parts}).plaintext == text

        self.make_key("pq", algorithm="PQ_SIGN_ML_DSA_44")
        raw = client.get_public_key({"name": version("pq"), "public_key_format": "NIST_PQC"})
        assert len(raw.public_key.data) == 1312

        fails(exceptions.Conflict, self.make_key, "ec")
        fails(exceptions.BadRequest, self.make_key, "no.dots")
        fails(exceptions.NotFound, self.state, "absent")
        self.disable_key("ec")
        fails(exceptions.BadRequest, client.asymmetric_sign, signing)
        self.delete_key("ec")
        fails(exceptions.BadRequest, self.delete_key, "ec")
        assert "ec" not in self.live_keys()


def version(name: str) -> str:
    return f"{RING}/cryptoKeys/{name}/cryptoKeyVersions/1"
