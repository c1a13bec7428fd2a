"""Azurite, with Microsoft Entra's logins. It checks a token's issuer, audience and times."""

import os
from pathlib import Path

from bucket import BUCKET, Bucket, expect, program
from logins import CLIENT, TENANT, Entra
from web import Json, Request, Response, forward

ACCOUNT = "devstoreaccount1"


class Azurite(Bucket):
    name = "azureblob"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.entra = Entra("https://storage.azure.com")
        flags = f"--blobHost 127.0.0.1 --blobPort {self.port} --oauth basic --silent"
        flags += " --inMemoryPersistence --disableTelemetry --cert tls.pem --key tls.pem"
        public = {"x-ms-blob-public-access": "blob"}
        self.run(
            [program("azurite-blob"), *flags.split()],
            {"PATH": os.environ["PATH"]},
            lambda: self.admin("PUT", "?restype=container", public),
        )

    def admin(self, method: str, path: str, headers: dict[str, str], body: bytes = b"") -> None:
        login = {"authorization": f"Bearer {self.entra.access_token}", "x-ms-version": "2023-11-03"}
        expect(self.handle(Request(method, f"/{ACCOUNT}/{BUCKET}{path}", headers | login, body)))

    def handle(self, request: Request) -> Response:
        if self.step(request) == "login":
            return self.entra.log_in(request)
        return forward(self.port, request, self.ca_file)

    def get(self, name: str) -> Response:
        return self.handle(Request("GET", f"/{ACCOUNT}/{BUCKET}/{name}"))

    def put(self, name: str, text: str) -> None:
        self.admin("PUT", f"/{name}", {"x-ms-blob-type": "BlockBlob"}, text.encode())

    def remove(self, name: str) -> None:
        self.admin("DELETE", f"/{name}", {})

    def access(self, url: str) -> Json:
        application = {"tenantID": TENANT, "clientID": CLIENT}
        reference = {"name": self.secret_name, "key": "secret"}
        place = {"account": ACCOUNT, "container": BUCKET, "endpoint": f"{url}/{ACCOUNT}"}
        return self.accounts(
            "azureBlob",
            {**place, "authorityHost": url},
            {"secret": self.entra.client_secret},
            {"clientSecret": {**application, "secretRef": reference}},
            {"workloadIdentity": {**application, "tokenFile": str(self.token_file)}},
        )
