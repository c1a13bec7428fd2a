"""The stand-in for Key Vault, with Microsoft Entra's logins. Azure's own client administers it."""

import hashlib
import secrets
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from azure.core import exceptions
from azure.core.credentials import AccessToken
from azure.keyvault.keys import KeyClient
from azure.keyvault.keys.crypto import (
    CryptographyClient,
    EncryptionAlgorithm,
    KeyWrapAlgorithm,
    SignatureAlgorithm,
)
from azurekv_service import Service, error
from backend import Backend, policy
from logins import CLIENT, TENANT, Entra
from web import Json, Request, Response, listen

RESOURCE = "https://vault.azure.net"
HSM_NAMES = {"read/action": "read", "create": "create/action", "write/action": "update/action"}


class KeyVault(Backend):
    name = "azurekv"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.service = Service()
        self.entra = Entra(RESOURCE)
        self.signer = Entra(RESOURCE)
        token = AccessToken(self.entra.access_token, int(time.time()) + 10**8)
        credential: Any = SimpleNamespace(get_token=lambda *_, **__: token)
        self.client: Any = KeyClient(
            listen(self.handle, self.tls),
            credential,
            verify_challenge_resource=False,
            connection_verify=str(self.ca_file),
        )

    def granted(self, role: str) -> set[str]:
        """A vault's role and a managed HSM's must allow the same."""
        vault = {it.split("/keys/")[1] for it in policy(f"azurekv-{role}")["DataActions"]}
        hsm = {it.split("/keys/")[1] for it in policy(f"azurekv-hsm-{role}")["dataActions"]}
        assert vault == {HSM_NAMES.get(action, action) for action in hsm}
        return vault

    def needs(self, request: Request) -> tuple[str, set[str]]:
        is_signer = self.signer.access_token in request.headers.get("authorization", "")
        verb = request.path.rsplit("/")[-1].removesuffix("key")
        by_method = {"GET": "read", "PATCH": "update/action", "DELETE": "delete"}
        needed = {by_method.get(request.method, f"{verb}/action")}
        is_free = self.step(request) in ("login", "challenge")
        return "signer" if is_signer else "operator", set() if is_free else needed

    def demand_expiry(self) -> None:
        self.service.demands_expiry = True

    def hide(self, name: str) -> None:
        """As a region does that has yet to hear of a key. An empty name ends that."""
        self.service.hidden = name

    def days_left(self, name: str) -> int:
        return round(float(self.service.find(name).attributes["exp"] - time.time()) / 86_400)

    def set_days_left(self, name: str, days: int) -> None:
        self.service.find(name).attributes["exp"] = int(time.time()) + days * 86_400

    def handle(self, request: Request, service: Service | None = None) -> Response:
        if self.step(request) == "login":
            is_signer = request.form.get("client_secret") == self.signer.client_secret
            return (self.signer if is_signer else self.entra).log_in(request)
        known = [f"Bearer {login.access_token}" for login in (self.entra, self.signer)]
        if request.headers.get("authorization") not in known:
            challenge = error(
                401, "Unauthorized", "AKV10000: Request is missing a Bearer or PoP token."
            )
            authority = f"https://{request.headers['host']}/{TENANT}"
            challenge.headers["www-authenticate"] = (
                f'Bearer authorization="{authority}", resource="{RESOURCE}"'
            )
            return challenge
        return (service or self.service).handle(request)

    def step(self, request: Request) -> str:
        last = request.path.rsplit("/")[-1]
        if last != "token" and "authorization" not in request.headers:
            return "challenge"
        by_method = {"GET": "read", "PATCH": "disable", "DELETE": "destroy", "POST": last}
        return {"token": "login", "keys": "probe", "versions": "list"}.get(
            last, by_method[request.method]
        )

    def refusal(self, fault: str) -> Response:
        if fault == "throttle":
            return error(
                429,
                "Throttled",
                "Request was not processed because too many requests were received.",
            )
        # A managed HSM adds the id, and a vault the further lines.
        lines = [
            f"Caller is not authorized. (Activity ID: {secrets.token_hex()})",
            f"Caller: oid={secrets.token_hex()}",
            "Action: 'Microsoft.KeyVault/vaults/keys/read'",
        ]
        return error(403, "Forbidden", "\r\n".join(lines), "ForbiddenByRbac")

    def access(self, url: str) -> Json:
        def account(vault: str, auth: Json, **rest: object) -> Json:
            return {
                "spec": self.spec(vaultURL=vault, authorityHost=url, hsm=True, auth=auth),
                **rest,
            }

        reference = {"name": self.secret_name, "key": "secret"}
        application = {
            "clientSecret": {"tenantID": TENANT, "clientID": CLIENT, "secretRef": reference}
        }
        secret = {"secret": self.entra.client_secret}
        pod = {
            "AZURE_TENANT_ID": TENANT,
            "AZURE_CLIENT_ID": CLIENT,
            "AZURE_FEDERATED_TOKEN_FILE": str(self.token_file),
        }
        other = Service()
        return {
            "account": account(url, application, secret=secret),
            "elsewhere": account(
                listen(lambda request: self.handle(request, other), self.tls),
                application,
                secret=secret,
            ),
            "signer": account(url, application, secret={"secret": self.signer.client_secret}),
            "identities": [account(url, {"workloadIdentity": {}}, environment=pod)],
        }

    def live_keys(self) -> list[str]:
        """Each enabled version beyond the first counts as a key of its own."""
        names = []
        for key in self.client.list_properties_of_keys():
            enabled = sum(
                version.enabled for version in self.client.list_properties_of_key_versions(key.name)
            )
            names += [key.name] * max(enabled, 1)
        return names

    def make_key(self, name: str) -> str:
        self.client.create_ec_key(name, curve="P-256")
        return name

    def disable_key(self, name: str) -> None:
        self.client.update_key_properties(name, enabled=False)

    def delete_key(self, name: str) -> None:
        self.client.begin_delete_key(name)

    def tags(self, name: str) -> dict[str, str]:
        return dict(self.client.get_key(name).properties.tags)

    def satisfies_vendor_client(self) -> None:
        """Drives each operation with Azure's client, which checks signatures and wraps keys itself."""
        client, text = self.client, b"text"

        def sides(key: Any) -> tuple[Any, Any]:
            remote = client.get_cryptography_client(key.name, key_version=key.properties.version)
            return remote, CryptographyClient.from_jwk(key.key)

        def fails(kind: type[Exception], call: Any, *arguments: object) -> None:
            try:
                call(*arguments)
            except kind:
                return
            raise AssertionError(f"{call} did not raise {kind}")

        curves = {"ES256": "P-256", "ES384": "P-384", "ES512": "P-521", "ES256K": "P-256K"}
        keys = {name: client.create_ec_key(name, curve=curve) for name, curve in curves.items()}
        keys["RS256"] = keys["PS384"] = client.create_rsa_key("rsa", size=2048)
        for name, key in keys.items():
            algorithm = SignatureAlgorithm(name)
            remote, local = sides(key)
            digest = hashlib.new(f"sha{name[2:5]}", text).digest()
            assert local.verify(
                algorithm, digest, remote.sign(algorithm, digest).signature
            ).is_valid
            fails(exceptions.HttpResponseError, remote.sign, algorithm, b"short")

        oaep, gcm = KeyWrapAlgorithm.rsa_oaep_256, EncryptionAlgorithm.a256_gcm
        remote, local = sides(keys["RS256"])
        assert remote.unwrap_key(oaep, local.wrap_key(oaep, text).encrypted_key).key == text

        client.create_oct_key("aes", size=256, hardware_protected=True)
        remote = client.get_cryptography_client(
            "aes", key_version=client.get_key("aes").properties.version
        )
        sealed = remote.encrypt(gcm, text, additional_authenticated_data=b"aad")
        parts = {
            "iv": sealed.iv,
            "authentication_tag": sealed.tag,
            "additional_authenticated_data": b"aad",
        }
        assert remote.decrypt(gcm, sealed.ciphertext, **parts).plaintext == text

        self.make_key("twice")
        self.make_key("twice")
        assert self.live_keys().count("twice") == 2
        self.disable_key("twice")
        fails(exceptions.HttpResponseError, client.get_key, "twice")
        self.delete_key("twice")
        fails(exceptions.ResourceNotFoundError, client.get_key, "twice")
        fails(exceptions.ResourceExistsError, self.make_key, "twice")
        fails(exceptions.HttpResponseError, self.make_key, "no_underscores")
