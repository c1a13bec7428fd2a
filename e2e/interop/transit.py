"""Takes hvac through every transit route. It finds the signer by the VAULT_* variables."""

import base64
import os
from typing import Any

import hvac
from hvac.exceptions import Forbidden, InvalidPath, InvalidRequest, VaultError


def encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def refusal(kind: type[Exception], call: Any, *arguments: Any, **options: Any) -> str:
    try:
        call(*arguments, **options)
    except kind as error:
        return str(error)
    raise AssertionError(f"{call.__name__} has succeeded")


def log_in() -> Any:
    client: Any = hvac.Client(token="", verify=os.environ["VAULT_CACERT"])
    assert not client.is_authenticated()
    assert client.sys.read_health_status(method="GET")["sealed"] is False
    refusal(Forbidden, client.auth.kubernetes.login, "any", "not.a.token")
    assert client.auth.kubernetes.login("any", os.environ["VAULT_TOKEN"])["auth"]["lease_duration"]
    assert client.is_authenticated()
    token = client.auth.token.lookup_self()["data"]
    assert 0 < token["ttl"] <= token["creation_ttl"] == 3600
    assert "cannot be renewed" in refusal(InvalidRequest, client.auth.token.renew_self)
    assert "or revoked" in refusal(InvalidRequest, client.auth.token.revoke_self)
    return client.secrets.transit


def keys(transit: Any) -> None:
    assert transit.list_keys()["data"]["keys"] == ["data", "ring_es256", "ring_hs256"]
    assert transit.read_key("ring")["data"]["keys"].keys() == {"1", "2"}
    transit.create_key("data", key_type="aes256-gcm96")
    refusal(InvalidPath, transit.read_key, "absent")
    assert '"kind":"KeyObject"' in refusal(InvalidRequest, transit.create_key, "absent")
    assert "keywright rotate data" in refusal(VaultError, transit.rotate_key, "data")
    assert "kubectl delete" in refusal(VaultError, transit.delete_key, "data")


def ciphers(transit: Any) -> None:
    old = transit.encrypt_data("data", encoded("secret"))["data"]["ciphertext"]
    new = transit.rewrap_data("data", old)["data"]["ciphertext"]
    assert transit.decrypt_data("data", new)["data"]["plaintext"] == encoded("secret")
    made = transit.generate_data_key("data", "plaintext", bits=512)["data"]
    opened = transit.decrypt_data("data", made["ciphertext"])["data"]
    assert opened["plaintext"] == made["plaintext"]
    assert "plaintext" not in transit.generate_data_key("data", "wrapped")["data"]
    error = refusal(InvalidRequest, transit.encrypt_data, "data", "", context=encoded("row"))
    assert '"context"' in error

    plain = [{"plaintext": encoded(word), "reference": word} for word in ("a", "b")]
    batch = transit.encrypt_data("data", batch_input=plain)["data"]["batch_results"]
    sealed = [{"ciphertext": it["ciphertext"], "reference": it["reference"]} for it in batch]
    assert transit.decrypt_data("data", batch_input=sealed)["data"]["batch_results"] == plain
    moved = transit.rewrap_data("data", "", batch_input=sealed)["data"]["batch_results"]
    assert [it["key_version"] for it in moved] == [1, 1]


def signatures(transit: Any) -> None:
    message, other = encoded("message"), encoded("other")
    signature = transit.sign_data("ring", message)["data"]["signature"]
    mac = transit.generate_hmac("ring", message)["data"]["hmac"]
    for proof in ({"signature": signature}, {"hmac": mac}):
        assert transit.verify_signed_data("ring", message, **proof)["data"]["valid"]
        assert not transit.verify_signed_data("ring", other, **proof)["data"]["valid"]
    batch = transit.sign_data("ring_es256", batch_input=[{"input": other}, {"input": "?"}])
    good, bad = batch["data"]["batch_results"]
    assert transit.verify_signed_data("ring", other, good["signature"])["data"]["valid"]
    assert "input must be base64" in bad["error"]


if __name__ == "__main__":
    engine = log_in()
    for check in (keys, ciphers, signatures):
        check(engine)
        print(check.__name__)
