"""fake-gcs-server, with the logins that it lacks."""

import json
from pathlib import Path
from urllib.parse import quote

from bucket import BUCKET, Bucket, expect, program
from logins import Google
from web import Json, Request, Response, forward


class FakeGcs(Bucket):
    name = "gcs"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.google = Google()
        flags = f"-host 127.0.0.1 -port {self.port} -scheme http -backend memory -log-level error"
        flags += f" -public-host 127.0.0.1:{self.port}"
        create = Request("POST", "/storage/v1/b", {}, json.dumps({"name": BUCKET}).encode())
        command = [program("fake-gcs-server"), *flags.split()]
        self.run(command, {}, lambda: expect(forward(self.port, create)))

    def handle(self, request: Request) -> Response:
        if not self.google.admits(request, "devstorage"):
            return failure(401, "authError")
        return forward(self.port, request)

    def refusal(self, fault: str) -> Response:
        return (
            failure(429, "rateLimitExceeded") if fault == "throttle" else failure(403, "forbidden")
        )

    def get(self, name: str) -> Response:
        return forward(self.port, Request("GET", f"/{BUCKET}/{name}"))

    def put(self, name: str, text: str) -> None:
        target = f"/upload/storage/v1/b/{BUCKET}/o?uploadType=media&name={quote(name, safe='')}"
        expect(forward(self.port, Request("POST", target, {}, text.encode())))

    def remove(self, name: str) -> None:
        target = f"/storage/v1/b/{BUCKET}/o/{quote(name, safe='')}"
        expect(forward(self.port, Request("DELETE", target)))

    def access(self, url: str) -> Json:
        return self.accounts(
            "gcs",
            {"bucket": BUCKET, "endpoint": url},
            {"key.json": json.dumps(self.google.key_file)},
            {"keySecretRef": {"name": self.secret_name, "key": "key.json"}},
            {"federation": self.google.federation(self.token_file)},
        )


def failure(status: int, reason: str) -> Response:
    return Response.of({"error": {"code": status, "errors": [{"reason": reason}]}}, status)
