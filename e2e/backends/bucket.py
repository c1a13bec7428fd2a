"""What each local bucket offers to the proxy and to tests."""

import subprocess
from abc import abstractmethod
from pathlib import Path

from backend import Server
from web import Json, Request, Response, free_port, listen

BUCKET = "keys"


class Bucket(Server):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.port = free_port()
        self.heeds_conditions = True
        # As a CDN would, it passes the server's own answers on by HTTPS, and the proxy's faults by.
        self.public_url = listen(lambda request: self.get(request.path[1:]), self.tls)

    @abstractmethod
    def get(self, name: str) -> Response:
        """Reads an object with no credentials."""

    @abstractmethod
    def put(self, name: str, text: str) -> None:
        """Writes an object as a person would, with no condition and no headers."""

    @abstractmethod
    def remove(self, name: str) -> None: ...

    def fill(self, prefix: str, count: int) -> None:
        for number in range(count):
            self.put(f"{prefix}{number}", "")

    def heed_conditions(self, heeds: bool) -> None:
        """Some servers with S3's API take a condition and write all the same."""
        self.heeds_conditions = heeds

    def step(self, request: Request) -> str:
        if request.path.endswith("/token") or request.body.startswith(b"Action="):
            return "login"
        if {"prefix", "comp"} & request.query.keys() or "prefix=" in request.target:
            return "list"
        return "read" if request.method in ("GET", "HEAD") else "write"

    def refusal(self, fault: str) -> Response:
        code, status = ("SlowDown", 503) if fault == "throttle" else ("AccessDenied", 403)
        return Response(status, f"<Error><Code>{code}</Code></Error>".encode())

    def accounts(self, block: str, settings: Json, secret: Json, *auths: Json) -> Json:
        """The first way to log in uses the Secret, and the others are workload identities."""

        def account(auth: Json) -> Json:
            trusting = {**settings, "caBundle": self.ca_file.read_text(), "auth": auth}
            return {"spec": {block: trusting, "publicURL": self.public_url}, "secret": secret}

        first, *others = map(account, auths)
        return {"account": first, "elsewhere": first, "identities": others}


def program(name: str) -> str:
    script = Path(__file__).parents[1] / "buckets/tools.sh"
    return subprocess.check_output(["bash", str(script), name], text=True).strip()


def expect(reply: Response) -> None:
    if reply.status >= 300:
        raise RuntimeError(f"{reply.status}: {reply.body.decode()}")
