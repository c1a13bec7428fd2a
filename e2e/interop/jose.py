"""Does one job with other people's libraries. The job is JSON on standard input."""

import json
import sys
from typing import Any

import jwt
from authlib.integrations.requests_client import OAuth2Session
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator
from jwcrypto import jwe, jwk, jws


def pyjwt_verify(job: dict[str, Any]) -> Any:
    key = jwt.PyJWKSet.from_json(job["jwks"])[jwt.get_unverified_header(job["token"])["kid"]]
    return jwt.decode(job["token"], key, audience=job.get("audience"), issuer=job.get("issuer"))


def pyjwt_sign(job: dict[str, Any]) -> Any:
    return jwt.encode(job["claims"], job["key"], job["alg"], job.get("headers"))


def jwcrypto_verify(job: dict[str, Any]) -> Any:
    token = jws.JWS()
    token.deserialize(job["token"])
    token.allowed_algs = [job["alg"]]
    token.verify(jwk.JWKSet.from_json(job["jwks"]).get_key(token.jose_header["kid"]))
    return json.loads(token.payload)


def jwcrypto_decrypt(job: dict[str, Any]) -> Any:
    message = jwe.JWE()
    message.deserialize(job["ciphertext"])
    key = jwk.JWKSet.from_json(job["jwks"]).get_key(message.jose_header["kid"])
    message.decrypt(key)
    return message.payload.decode()


def jwcrypto_encrypt(job: dict[str, Any]) -> Any:
    header = {"alg": job["key"]["alg"], "enc": job["enc"], "kid": job["key"]["kid"]}
    message = jwe.JWE(job["plaintext"].encode(), json.dumps(header))
    message.add_recipient(jwk.JWK(**job["key"]))
    return message.serialize(compact=True)


def authlib_token(job: dict[str, Any]) -> Any:
    session = OAuth2Session("any:one", job.get("secret"), job["method"], scope=job.get("scope"))
    return session.fetch_token(job["url"], verify=job["ca"], **job["form"])


def cyclonedx_errors(job: dict[str, Any]) -> Any:
    error = JsonStrictValidator(SchemaVersion.V1_6).validate_str(job["bom"])
    return error and str(error)


JOBS = [
    pyjwt_verify,
    pyjwt_sign,
    jwcrypto_verify,
    jwcrypto_decrypt,
    jwcrypto_encrypt,
    authlib_token,
    cyclonedx_errors,
]

if __name__ == "__main__":
    run = {function.__name__: function for function in JOBS}[sys.argv[1]]
    json.dump(run(json.load(sys.stdin)), sys.stdout)
