"""A stand-in for the keys of one Azure key vault."""

import base64
import json
import os
import re
import secrets
import threading
import time
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from web import Json, Refusal, Request, Response

HASHES = {"256": hashes.SHA256(), "384": hashes.SHA384(), "512": hashes.SHA512()}
CURVES = {
    "P-256": (ec.SECP256R1(), "ES256"),
    "P-384": (ec.SECP384R1(), "ES384"),
    "P-521": (ec.SECP521R1(), "ES512"),
    "P-256K": (ec.SECP256K1(), "ES256K"),
}
OPERATIONS = {"sign": "sign", "unwrapkey": "unwrapKey", "encrypt": "encrypt", "decrypt": "decrypt"}
# The service's pages hold 25. Smaller ones show sooner that a client follows the links.
PAGE = 2


def error(status: int, code: str, message: str, inner: str | None = None) -> Response:
    details = {"innererror": {"code": inner}} if inner else {}
    return Response.of({"error": {"code": code, "message": message, **details}}, status)


def require(condition: object, message: str) -> None:
    if not condition:
        raise Refusal(error(400, "BadParameter", message))


@dataclass
class Version:
    path: str
    secret: Any
    jwk: Json
    attributes: Json
    tags: dict[str, str]

    def item(self, origin: str) -> Json:
        return {"kid": origin + self.path, "attributes": self.attributes, "tags": self.tags}

    def bundle(self, origin: str) -> Json:
        item = self.item(origin)
        return {"key": {"kid": item.pop("kid"), **self.jwk}, **item}


class Service:
    def __init__(self) -> None:
        self.keys: dict[str, dict[str, Version]] = {}
        self.deleted: dict[str, Json] = {}
        self.lock = threading.Lock()
        self.demands_expiry = False
        self.hidden = ""

    def handle(self, request: Request) -> Response:
        require("api-version" in request.query, "api-version must be specified")
        with self.lock:
            return Response.of(self.route(request, f"https://{request.headers['host']}"))

    def route(self, request: Request, origin: str) -> Json:
        match request.method, request.path.lower().strip("/").split("/"):
            case "GET", ["keys"]:
                latest = {name: list(versions.values())[-1] for name, versions in self.keys.items()}
                items = [
                    {**key.item(origin), "kid": f"{origin}/keys/{name}"}
                    for name, key in latest.items()
                ]
                return page(items, request, origin)
            case "POST", ["keys", name, "create"]:
                return self.create(name, request).bundle(origin)
            case "GET", ["keys", name, "versions"]:
                versions = sorted(self.keys.get(name, {}).items())
                return page([version.item(origin) for _, version in versions], request, origin)
            case "DELETE", ["keys", name]:
                bundle = self.find(name).bundle(origin)
                self.deleted[name] = {**bundle, "recoveryId": f"{origin}/deletedkeys/{name}"}
                del self.keys[name]
                return self.deleted[name]
            case "GET", ["deletedkeys", name] if name in self.deleted:
                return self.deleted[name]
            case "GET", ["keys", name, *version] if len(version) < 2:
                return enabled(self.find(name, *version), "get").bundle(origin)
            case "PATCH", ["keys", name, *version] if len(version) < 2:
                key = self.find(name, *version)
                change = body(request, "attributes", "tags")
                key.attributes.update(change.get("attributes", {}))
                key.tags = change.get("tags", key.tags)
                return key.bundle(origin)
            case "POST", ["keys", name, number, verb] if verb in OPERATIONS:
                key = enabled(self.find(name, number), verb)
                if OPERATIONS[verb] not in key.jwk["key_ops"]:
                    raise Refusal(
                        error(
                            403,
                            "Forbidden",
                            f"Operation {verb} is not permitted.",
                            "KeyOperationForbidden",
                        )
                    )
                try:
                    outputs = operate(key, verb, request)
                except (InvalidTag, ValueError) as fault:
                    raise Refusal(
                        error(400, "BadParameter", "The parameter is incorrect.")
                    ) from fault
                return {
                    "kid": origin + key.path,
                    **{name: encode(data) for name, data in outputs.items()},
                }
        raise Refusal(Response(404))

    def find(self, name: str, version: str = "") -> Version:
        versions = self.keys.get(name, {})
        found = versions.get(version or next(reversed(versions), ""))
        if not found or name == self.hidden:
            raise Refusal(error(404, "KeyNotFound", f"A key with (name/id) {name} was not found."))
        return found

    def create(self, name: str, request: Request) -> Version:
        """A name that exists gets another version."""
        asked = body(request, "kty", "crv", "key_size", "key_ops", "attributes", "tags")
        require(
            re.fullmatch(r"[0-9a-z-]{1,127}", name), "The request URI contains an invalid name."
        )
        if name in self.deleted:
            raise Refusal(
                error(409, "Conflict", f"Key {name} is deleted.", "ObjectIsDeletedButRecoverable")
            )
        if self.demands_expiry and "exp" not in asked.get("attributes", {}):
            words = f"Key '{name}' was disallowed by policy."
            raise Refusal(error(403, "Forbidden", words, "ForbiddenByGovernancePolicy"))
        tags = asked.get("tags", {})
        require(
            len(tags) <= 15 and all(len(text) <= 256 for text in [*tags, *tags.values()]),
            "Bad tags.",
        )
        secret, jwk = generate(asked)
        jwk.update(
            kty=asked["kty"],
            key_ops=asked.get("key_ops", [*OPERATIONS.values(), "verify", "wrapKey"]),
        )
        attributes = {"enabled": True, "created": int(time.time()), "recoveryLevel": "Recoverable"}
        attributes.update(asked.get("attributes", {}))
        version = secrets.token_hex(16)
        key = Version(f"/keys/{name}/{version}", secret, jwk, attributes, tags)
        self.keys.setdefault(name, {})[version] = key
        return key


def body(request: Request, *known: str) -> Json:
    asked: Json = json.loads(request.body)
    require(set(asked) <= set(known), f"Unknown properties: {set(asked) - set(known)}")
    return asked


def page(items: list[Json], request: Request, origin: str) -> Json:
    start = int(request.query.get("$skiptoken", 0))
    end = start + min(int(request.query.get("maxresults", PAGE)), PAGE)
    link = f"{origin}{request.path}?api-version={request.query['api-version']}&$skiptoken={end}"
    return {"value": items[start:end], "nextLink": link if end < len(items) else None}


def enabled(key: Version, verb: str) -> Version:
    if not key.attributes["enabled"]:
        raise Refusal(
            error(
                403,
                "Forbidden",
                f"Operation {verb} is not allowed on a disabled key.",
                "KeyDisabled",
            )
        )
    return key


def generate(asked: Json) -> tuple[Any, Json]:
    match asked.get("kty"), asked.get("crv"), asked.get("key_size"):
        case "EC" | "EC-HSM", name, None if name in CURVES:
            curve = CURVES[name][0]
            pair = ec.generate_private_key(curve)
            point = pair.public_key().public_numbers()
            x, y = (encode(fixed(number, curve.key_size)) for number in (point.x, point.y))
            return pair, {"crv": name, "x": x, "y": y}
        case "RSA" | "RSA-HSM", None, (2048 | 3072 | 4096) as bits:
            key = rsa.generate_private_key(65537, bits)
            return key, {"n": encode(fixed(key.public_key().public_numbers().n, bits)), "e": "AQAB"}
        case "oct-HSM", None, (128 | 192 | 256) as bits:
            return os.urandom(bits // 8), {}
    raise Refusal(error(400, "BadParameter", "Invalid kty, crv or key_size."))


def operate(key: Version, verb: str, request: Request) -> dict[str, bytes]:
    asked = body(request, "alg", "value", *([] if verb == "sign" else ["iv", "aad", "tag"]))
    algorithm = asked.pop("alg")
    require(all(re.fullmatch(r"[\w-]*", text) for text in asked.values()), "Not base64url.")
    given = {name: base64.urlsafe_b64decode(text + "==") for name, text in asked.items()}
    value, family = given["value"], key.jwk["kty"].removesuffix("-HSM")
    if verb == "sign":
        return {"value": sign(key, family, algorithm, value)}
    if verb == "unwrapkey":
        require((family, algorithm) == ("RSA", "RSA-OAEP-256"), "Invalid algorithm.")
        return {
            "value": key.secret.decrypt(
                value, padding.OAEP(padding.MGF1(HASHES["256"]), HASHES["256"], None)
            )
        }
    require(family == "oct" and algorithm == f"A{len(key.secret) * 8}GCM", "Invalid algorithm.")
    if verb == "decrypt":
        return {
            "value": AESGCM(key.secret).decrypt(given["iv"], value + given["tag"], given.get("aad"))
        }
    iv = os.urandom(12)
    sealed = AESGCM(key.secret).encrypt(iv, value, given.get("aad"))
    return {"value": sealed[:-16], "tag": sealed[-16:], "iv": iv}


def sign(key: Version, family: str, algorithm: str, value: bytes) -> bytes:
    function = HASHES[algorithm[2:5]]
    if family == "oct":
        require(algorithm.startswith("HS"), "Invalid algorithm.")
        state = hmac.HMAC(key.secret, function)
        state.update(value)
        return state.finalize()
    require(len(value) == function.digest_size, "Invalid length of 'value'.")
    if family == "EC":
        require(algorithm == CURVES[key.jwk["crv"]][1], "Invalid algorithm.")
        numbers = utils.decode_dss_signature(
            key.secret.sign(value, ec.ECDSA(utils.Prehashed(function)))
        )
        return b"".join(fixed(number, key.secret.key_size) for number in numbers)
    schemes = {
        "RS": padding.PKCS1v15(),
        "PS": padding.PSS(padding.MGF1(function), function.digest_size),
    }
    require(algorithm[:2] in schemes, "Invalid algorithm.")
    return bytes(key.secret.sign(value, schemes[algorithm[:2]], utils.Prehashed(function)))


def fixed(number: int, bits: int) -> bytes:
    return number.to_bytes((bits + 7) // 8)


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
