"""Stands before a backend and supplies the faults that it lacks.

throttle, deny  the service's own refusal
down            503 from a load balancer
astray          404 from some other web server
hang            no answer, and nothing done
lose            it is done, and the connection closes with no reply
stall           it is done, and no answer comes
late            it is done only once the faults are healed
"""

import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from backend import Server
from web import Refusal, Request, Response


@dataclass
class Rule:
    step: str
    fault: str
    times: int


class Proxy:
    def __init__(self, backend: Server) -> None:
        self.backend = backend
        self.lock = threading.Lock()
        self.rules: list[Rule] = []
        self.counts: Counter[str] = Counter()
        self.healed = threading.Event()

    def inject(self, step: str, fault: str, times: int) -> None:
        """The step `any` stands for all."""
        with self.lock:
            self.rules.append(Rule(step, fault, times))

    def unspent(self) -> list[str]:
        """The steps whose faults have yet to happen."""
        with self.lock:
            return [rule.step for rule in self.rules if rule.times]

    def heal(self) -> None:
        with self.lock:
            self.rules.clear()
            self.healed.set()
            self.healed = threading.Event()

    def calls(self, step: str) -> int:
        return self.counts[step]

    def handle(self, request: Request) -> Response | None:
        step, fault = self.backend.step(request), None
        with self.lock:
            healed = self.healed
            self.counts.update([step, "any"])
            for rule in self.rules:
                if rule.times and rule.step in (step, "any"):
                    rule.times -= 1
                    fault = rule.fault
                    break
        match fault:
            case None if request.method == "POST" and "content-length" not in request.headers:
                # As Google's load balancer does.
                return Response(411, b"<h1>Length Required</h1>")
            case None:
                return self.backend.check_rights(request) or self.backend.handle(request)
            case "throttle" | "deny":
                return self.backend.refusal(fault)
            case "down":
                return Response(503, b"<h1>Service Unavailable</h1>")
            case "astray":
                return Response(404, b"<h1>Not Found</h1>")
            case "hang":
                healed.wait()
            case "lose":
                with suppress(Refusal):
                    self.backend.handle(request)
            case "stall":
                with suppress(Refusal):
                    self.backend.handle(request)
                healed.wait()
            case "late":
                healed.wait()
                return self.backend.handle(request)
            case _:
                raise ValueError(f"there is no fault {fault}")
        return None
