"""A stand-in for Cloud KMS. Google's own protobuf definitions parse and write every message."""

import json
import os
import re
import threading
import time
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mldsa, padding, rsa, utils
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from google.cloud import kms_v1 as kms
from google.protobuf.json_format import ParseError
from google_crc32c import value as crc32c
from weak_rsa import close_primes
from web import Refusal, Request, Response

State = kms.CryptoKeyVersion.CryptoKeyVersionState
HASHES = {"256": hashes.SHA256(), "384": hashes.SHA384(), "512": hashes.SHA512()}
PURPOSES = {"HMAC": "MAC", "AES": "RAW_ENCRYPT_DECRYPT", "RSA_DECRYPT": "ASYMMETRIC_DECRYPT"}
STATUSES = {
    "INVALID_ARGUMENT": 400,
    "FAILED_PRECONDITION": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "ALREADY_EXISTS": 409,
    "RESOURCE_EXHAUSTED": 429,
}
ROUTE = re.compile(
    r"/v1/(?P<ring>projects/[^/]+/locations/[^/]+/keyRings/[^/]+)"
    r"(?P<keys>/cryptoKeys(/(?P<key>[^/:]+)(/cryptoKeyVersions/(?P<version>\d+))?)?)?"
    r"(?P<verb>:\w+|/publicKey)?"
)
GENERATION_SECONDS = 0.2


def error(status: str, message: str) -> Response:
    code = STATUSES[status]
    return Response.of({"error": {"code": code, "message": message, "status": status}}, code)


def require(condition: object, message: str, status: str = "INVALID_ARGUMENT") -> None:
    if not condition:
        raise Refusal(error(status, message))


@dataclass
class Key:
    """A CryptoKey and its only version."""

    resource: Any
    version: Any
    secret: Any
    ready_at: float

    @property
    def algorithm(self) -> str:
        return str(self.version.algorithm.name)


class Service:
    def __init__(self, rings: list[str]) -> None:
        self.rings: dict[str, dict[str, Key]] = {ring: {} for ring in rings}
        self.lock = threading.Lock()
        self.least_window_days = 1
        self.has_close_primes = False

    def handle(self, request: Request) -> Response:
        with self.lock:
            reply = self.route(request)
        as_numbers = "enum-encoding=int" in request.query.get("$alt", "")
        text = type(reply).to_json(
            reply, use_integers_for_enums=as_numbers, always_print_fields_with_no_presence=False
        )
        return Response.of(json.loads(text))

    def route(self, request: Request) -> Any:
        route = ROUTE.fullmatch(request.path)
        if not route:
            raise Refusal(Response(404))
        require(route["ring"] in self.rings, f"KeyRing {route['ring']} not found.", "NOT_FOUND")
        keys = self.rings[route["ring"]]
        match request.method, route["keys"]:
            case "GET", None:
                return kms.KeyRing(name=route["ring"])
            case "GET", "/cryptoKeys":
                return kms.ListCryptoKeysResponse(
                    crypto_keys=[key.resource for key in keys.values()]
                )
            case "POST", "/cryptoKeys":
                return self.create(route["ring"], request)
        exists = route["key"] in keys and route["version"] in (None, "1")
        require(exists, f"{request.path} not found.", "NOT_FOUND")
        key = keys[route["key"]]
        if key.version.state == State.PENDING_GENERATION and time.monotonic() > key.ready_at:
            key.version.state = State.ENABLED
        match request.method, route["version"], route["verb"]:
            case "GET", None, None:
                return key.resource
            case "GET", "1", None:
                return key.version
            case "PATCH", "1", None:
                state = parse(kms.CryptoKeyVersion, request).state
                require(request.query.get("updateMask") == "state", "update_mask is required")
                require(state in (State.ENABLED, State.DISABLED), "no such change of state")
                return change(key, state)
            case "POST", "1", ":destroy":
                parse(kms.DestroyCryptoKeyVersionRequest, request)
                is_enabled = key.version.state == State.ENABLED
                require(not is_enabled, "violates disableBeforeDestroy", "FAILED_PRECONDITION")
                return change(key, State.DESTROY_SCHEDULED)
        is_enabled = key.version.state == State.ENABLED
        require(is_enabled, f"{key.version.name} is not enabled", "FAILED_PRECONDITION")
        if (request.method, route["verb"]) == ("GET", "/publicKey"):
            return public_key(key, request.query.get("publicKeyFormat"))
        require(request.method == "POST" and route["verb"] in OPERATIONS, "no such method")
        return operate(key, route["verb"], request)

    def create(self, ring: str, request: Request) -> Any:
        name, resource = request.query.get("cryptoKeyId", ""), parse(kms.CryptoKey, request)
        require(re.fullmatch(r"[a-zA-Z0-9_-]{1,63}", name), "crypto_key_id is malformed")
        require(name not in self.rings[ring], f"CryptoKey {name} already exists.", "ALREADY_EXISTS")
        for label, text in resource.labels.items():
            require(
                re.fullmatch(r"[a-z][a-z0-9_-]{0,62}=[a-z0-9_-]{0,63}", f"{label}={text}"),
                "bad label",
            )
        template = resource.version_template
        algorithm = template.algorithm.name
        purposes = [purpose for start, purpose in PURPOSES.items() if algorithm.startswith(start)]
        require([resource.purpose.name] == (purposes or ["ASYMMETRIC_SIGN"]), "wrong purpose")
        is_hsm = template.protection_level == kms.ProtectionLevel.HSM
        require(is_hsm or "SECP256K1" not in algorithm, "this algorithm needs the level HSM")
        is_newer = "ED25519" in algorithm or algorithm.startswith("PQ")
        require(not (is_hsm and is_newer), "ALGORITHM_NOT_SUPPORTED_FOR_PROTECTION_LEVEL")
        window = resource.destroy_scheduled_duration
        require(
            (window.days if window else 30) >= self.least_window_days,
            "violates constraints/cloudkms.minimumDestroyScheduledDuration",
            "FAILED_PRECONDITION",
        )
        resource.name = f"{ring}/cryptoKeys/{name}"
        version = kms.CryptoKeyVersion(
            name=f"{resource.name}/cryptoKeyVersions/1",
            state=State.PENDING_GENERATION if not purposes else State.ENABLED,
            algorithm=template.algorithm,
            protection_level=template.protection_level,
        )
        secret = close_primes() if self.has_close_primes else generate(algorithm)
        self.rings[ring][name] = Key(
            resource, version, secret, time.monotonic() + GENERATION_SECONDS
        )
        return resource


def parse(message: Any, request: Request) -> Any:
    try:
        return message.from_json(request.body or "{}")
    except ParseError as fault:
        raise Refusal(error("INVALID_ARGUMENT", str(fault))) from fault


def change(key: Key, state: Any) -> Any:
    may_change = key.version.state in (State.ENABLED, State.DISABLED)
    require(may_change, f"the state is {key.version.state.name}", "FAILED_PRECONDITION")
    key.version.state = state
    return key.version


def generate(algorithm: str) -> Any:
    match algorithm.split("_"):
        case ["RSA", *words]:
            return rsa.generate_private_key(
                65537, next(int(word) for word in words if word.isdigit())
            )
        case ["EC", "SIGN", "ED25519"]:
            return ed25519.Ed25519PrivateKey.generate()
        case ["EC", "SIGN", curve, _]:
            curves = {"P256": ec.SECP256R1(), "P384": ec.SECP384R1(), "SECP256K1": ec.SECP256K1()}
            return ec.generate_private_key(curves[curve])
        case ["PQ", "SIGN", "ML", "DSA", level]:
            return getattr(mldsa, f"MLDSA{level}PrivateKey").generate()
        case ["AES", bits, "GCM"]:
            return AESGCM(os.urandom(int(bits) // 8))
        case ["HMAC", digest]:
            return os.urandom(int(digest[3:]) // 8)
    raise Refusal(error("INVALID_ARGUMENT", f"the stand-in has no {algorithm}"))


def public_key(key: Key, form: str | None) -> Any:
    require(hasattr(key.secret, "public_key"), "the key is symmetric", "FAILED_PRECONDITION")
    reply = kms.PublicKey(name=key.version.name, algorithm=key.version.algorithm)
    if key.algorithm.startswith("PQ"):
        require(form in ("NIST_PQC", "3"), "public_key_format is required")
        raw = key.secret.public_key().public_bytes_raw()
        reply.public_key = kms.ChecksummedData(data=raw, crc32c_checksum=crc32c(raw))
    else:
        pem = key.secret.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        reply.pem, reply.pem_crc32c = pem.decode(), crc32c(pem)
    return reply


def operate(key: Key, verb: str, request: Request) -> Any:
    """Checks the purpose and the checksums, for every operation alike."""
    purpose, perform = OPERATIONS[verb]
    require(key.resource.purpose.name == purpose, "wrong purpose", "FAILED_PRECONDITION")
    message = verb[1].upper() + verb[2:]
    asked, reply = parse(getattr(kms, f"{message}Request"), request), {}
    for field, _ in type(asked).pb(asked).ListFields():
        if field.name.endswith("_crc32c"):
            data = getattr(asked, field.name.removesuffix("_crc32c"))
            data = data if isinstance(data, bytes) else data.sha256 or data.sha384 or data.sha512
            require(getattr(asked, field.name) == crc32c(data), f"{field.name} does not match")
            reply[f"verified_{field.name}"] = True
    try:
        outputs = perform(key, asked)
    except (InvalidTag, ValueError) as fault:
        raise Refusal(error("INVALID_ARGUMENT", "The operation failed.")) from fault
    checksums = {f"{name}_crc32c": crc32c(data) for name, data in outputs.items()}
    return getattr(kms, f"{message}Response")(**reply, **outputs, **checksums)


def sign(key: Key, asked: Any) -> dict[str, bytes]:
    require(bool(asked.data) != ("digest" in asked), "give one of data and digest")
    if "RAW" in key.algorithm:
        require(asked.data, "this algorithm takes data")
        return {"signature": key.secret.sign(asked.data, padding.PKCS1v15(), utils.NoDigestInfo())}
    if "SHA" not in key.algorithm:
        require(asked.data, "this algorithm takes data")
        return {"signature": key.secret.sign(asked.data)}
    function = HASHES[key.algorithm[-3:]]
    digest, hashed = getattr(asked.digest, function.name), utils.Prehashed(function)
    require(len(digest) == function.digest_size, f"the digest must be {function.name}")
    if key.algorithm.startswith("EC"):
        return {"signature": key.secret.sign(digest, ec.ECDSA(hashed))}
    pss = padding.PSS(padding.MGF1(function), function.digest_size)
    return {
        "signature": key.secret.sign(
            digest, pss if "PSS" in key.algorithm else padding.PKCS1v15(), hashed
        )
    }


def mac(key: Key, asked: Any) -> dict[str, bytes]:
    require(asked.data, "data is required")
    is_hsm = key.version.protection_level == kms.ProtectionLevel.HSM
    require(len(asked.data) <= (16 if is_hsm else 64) * 1024, "data is too long")
    state = hmac.HMAC(key.secret, HASHES[key.algorithm[-3:]])
    state.update(asked.data)
    return {"mac": state.finalize()}


def unwrap(key: Key, asked: Any) -> dict[str, bytes]:
    function = HASHES[key.algorithm[-3:]]
    return {
        "plaintext": key.secret.decrypt(
            asked.ciphertext, padding.OAEP(padding.MGF1(function), function, None)
        )
    }


def encrypt(key: Key, asked: Any) -> dict[str, bytes]:
    require(asked.plaintext, "plaintext is required")
    iv = os.urandom(12)
    sealed = key.secret.encrypt(iv, asked.plaintext, asked.additional_authenticated_data)
    return {"ciphertext": sealed, "initialization_vector": iv}


def decrypt(key: Key, asked: Any) -> dict[str, bytes]:
    iv, aad = asked.initialization_vector, asked.additional_authenticated_data
    return {"plaintext": key.secret.decrypt(iv, asked.ciphertext, aad)}


OPERATIONS = {
    ":asymmetricSign": ("ASYMMETRIC_SIGN", sign),
    ":macSign": ("MAC", mac),
    ":asymmetricDecrypt": ("ASYMMETRIC_DECRYPT", unwrap),
    ":rawEncrypt": ("RAW_ENCRYPT_DECRYPT", encrypt),
    ":rawDecrypt": ("RAW_ENCRYPT_DECRYPT", decrypt),
}
