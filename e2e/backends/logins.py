"""Stand-ins for Google's logins and Microsoft Entra's, for their key services and their buckets."""

import secrets
import time
from pathlib import Path

import jwt
from backend import POD_TOKEN
from cryptography.hazmat.primitives.asymmetric import rsa
from web import Json, Request, Response, listen, private_pem

AUDIENCE = (
    "//iam.googleapis.com/projects/1/locations/global/workloadIdentityPools/local/providers/local"
)
TENANT, CLIENT = "00000000-0000-0000-0000-00000000000a", "00000000-0000-0000-0000-00000000000b"


class Google:
    def __init__(self) -> None:
        self.access_token = secrets.token_hex()
        self.url = listen(self.log_in)
        self.account_key = rsa.generate_private_key(65537, 2048)
        self.key_file = {
            "type": "service_account",
            "project_id": "local",
            "private_key_id": "1",
            "private_key": private_pem(self.account_key),
            "client_email": "keywright@local.iam.gserviceaccount.com",
            "token_uri": self.url,
        }

    def admits(self, request: Request, service: str) -> bool:
        """Whether it has the access token, or one that the account has signed for this service."""
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        if token == self.access_token:
            return True
        try:
            key = self.account_key.public_key()
            claims = jwt.decode(token, key, ["RS256"], {"verify_aud": False})
        except jwt.InvalidTokenError:
            return False
        return service in claims.get("scope", claims.get("aud", ""))

    def federation(self, token_file: Path) -> Json:
        exchange = f"{self.url}/v1/token"
        return {"audience": AUDIENCE, "tokenFile": str(token_file), "tokenURL": exchange}

    def log_in(self, request: Request) -> Response:
        """GKE's metadata server, and the Security Token Service."""
        token = {"access_token": self.access_token, "expires_in": 3600, "token_type": "Bearer"}
        if request.path == "/computeMetadata/v1/instance/service-accounts/default/token":
            return (
                Response.of(token)
                if request.headers.get("metadata-flavor") == "Google"
                else Response(403)
            )
        expected = {
            "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
            "audience": AUDIENCE,
            "subject_token": POD_TOKEN,
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
        }
        if request.path != "/v1/token" or not expected.items() <= request.form.items():
            return Response.of({"error": "invalid_grant"}, 400)
        return Response.of(
            {**token, "issued_token_type": "urn:ietf:params:oauth:token-type:access_token"}
        )


class Entra:
    def __init__(self, resource: str) -> None:
        self.resource = resource
        self.client_secret = secrets.token_hex()
        now = int(time.time())
        lives = {"iat": now - 60, "nbf": now - 60, "exp": now + 10**8}
        claims = {"iss": f"https://sts.windows.net/{TENANT}/", "aud": resource, **lives}
        self.access_token = jwt.encode(claims, secrets.token_hex())

    def log_in(self, request: Request) -> Response:
        form = request.form
        expected = {
            "grant_type": "client_credentials",
            "client_id": CLIENT,
            "scope": f"{self.resource}/.default",
        }
        is_proven = (
            form.get("client_secret") == self.client_secret
            or form.get("client_assertion") == POD_TOKEN
        )
        if (
            request.path == f"/{TENANT}/oauth2/v2.0/token"
            and expected.items() <= form.items()
            and is_proven
        ):
            lives = {"expires_in": 3600, "ext_expires_in": 3600}
            return Response.of({"token_type": "Bearer", "access_token": self.access_token, **lives})
        words = f"AADSTS7000215: Invalid client secret provided. Trace ID: {secrets.token_hex()}"
        return Response.of(
            {"error": "invalid_client", "error_description": words, "error_codes": [7000215]}, 401
        )
