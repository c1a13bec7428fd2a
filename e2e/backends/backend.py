"""What each local backend offers to the proxy and to tests."""

import json
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

from web import Json, Request, Response, make_tls

POD_TOKEN = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJwb2QifQ.c3RhbmQtaW4"
"""What the stand-ins for the clouds' identity services take for a ServiceAccount token."""


POLICIES = Path(__file__).parents[2] / "docs/backends/policies"
ROLES = ("operator", "signer")


def policy(name: str) -> Any:
    """One of the manual's policies."""
    return json.loads((POLICIES / f"{name}.json").read_text())


class Server(ABC):
    """A backend or a bucket."""

    name: str

    def __init__(self, folder: Path) -> None:
        self.tls, self.ca_file = make_tls(folder)
        self.token_file = folder / "token"
        self.token_file.write_text(POD_TOKEN + "\n")
        self.secret_name = f"{self.name}-credentials"

    @abstractmethod
    def handle(self, request: Request) -> Response:
        """Answers as the service does."""

    @abstractmethod
    def step(self, request: Request) -> str:
        """Names a request: login, probe, list, read, create, sign, destroy, and so on."""

    @abstractmethod
    def refusal(self, fault: str) -> Response:
        """The service's own answer for `throttle` or `deny`."""

    @abstractmethod
    def access(self, url: str) -> Json:
        """The `Access` of src/lib.rs, for a proxy at this URL."""

    def check_rights(self, request: Request) -> Response | None:
        """The service's refusal, if the caller lacks a right."""
        return None

    def run(
        self, command: list[str], environment: dict[str, str], probe: Callable[[], object]
    ) -> None:
        """Starts a server that ends with this process, even if that is killed."""
        leash = '"$@" </dev/null & read -r _; kill -s KILL $!'
        self.child = subprocess.Popen(
            ["/bin/sh", "-c", leash, "sh", *command],
            env=environment,
            cwd=self.ca_file.parent,
            stdin=subprocess.PIPE,
            stdout=sys.stderr,
        )
        self.wait_for(probe)

    def wait_for(self, probe: Callable[[], object]) -> None:
        deadline = time.monotonic() + 120
        while True:
            try:
                probe()
                return
            except (OSError, RuntimeError):
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)


class Backend(Server):
    """It holds keys."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.used: dict[str, set[str]] = {role: set() for role in ROLES}

    def granted(self, role: str) -> set[str]:
        """What the manual's policy allows, where the server does not apply that by itself."""
        return set()

    def needs(self, request: Request) -> tuple[str, set[str]]:
        """Whose request it is, and the permissions that the vendor's documents ask for it."""
        return "operator", set()

    def check_rights(self, request: Request) -> Response | None:
        role, needed = self.needs(request)
        self.used[role] |= needed
        return None if needed <= self.granted(role) else self.refusal("deny")

    def unused_rights(self, role: str) -> list[str]:
        return sorted(self.granted(role) - self.used[role])

    @abstractmethod
    def live_keys(self) -> list[str]:
        """One name for each key that is neither destroyed nor scheduled to be."""

    @abstractmethod
    def make_key(self, name: str) -> str:
        """Makes a P-256 key as a person would, and returns its import.backendKey."""

    @abstractmethod
    def disable_key(self, name: str) -> None: ...

    @abstractmethod
    def delete_key(self, name: str) -> None: ...

    def spec(self, **settings: object) -> Json:
        return {
            "backend": self.name,
            self.name: {"caBundle": self.ca_file.read_text(), **settings},
            # Nothing here has a quota.
            "limits": {"changesPerMinute": 60_000, "usesPerSecond": 10_000},
        }
