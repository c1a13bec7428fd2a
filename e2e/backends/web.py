"""HTTP on loopback, for the proxy and the stand-ins."""

import datetime
import http.client
import ipaddress
import json
import random
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

Json = dict[str, Any]
SET_BY_EACH_HOP = {"connection", "content-length", "date", "server", "transfer-encoding"}


@dataclass
class Request:
    method: str
    target: str
    headers: dict[str, str] = field(default_factory=dict)
    """With names in lower case."""
    body: bytes = b""

    @property
    def path(self) -> str:
        return urlsplit(self.target).path

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(urlsplit(self.target).query))

    @property
    def form(self) -> dict[str, str]:
        return dict(parse_qsl(self.body.decode()))


@dataclass
class Response:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, content: object, status: int = 200) -> "Response":
        return cls(status, json.dumps(content).encode(), {"content-type": "application/json"})


class Refusal(Exception):
    """Ends a handler with this response."""

    def __init__(self, response: Response) -> None:
        self.response = response


Handler = Callable[[Request], Response | None]
"""A handler that returns nothing has the connection closed with no reply."""


def listen(handler: Handler, tls: ssl.SSLContext | None = None) -> str:
    """Serves in the background, and returns the URL."""

    class Connection(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def answer(self) -> None:
            headers = {name.lower(): value for name, value in self.headers.items()}
            body = self.rfile.read(int(headers.get("content-length", 0)))
            try:
                response = handler(Request(self.command, self.path, headers, body))
            except Refusal as refusal:
                response = refusal.response
            if response is None:
                self.close_connection = True
                return
            self.send_response(response.status)
            for name, value in response.headers.items():
                self.send_header(name, value)
            self.send_header("content-length", str(len(response.body)))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(response.body)

        do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    server = Server(("127.0.0.1", 0), Connection)
    if tls:
        server.socket = tls.wrap_socket(
            server.socket, server_side=True, do_handshake_on_connect=False
        )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"


def forward(port: int, request: Request, ca_file: Path | None = None) -> Response:
    """With `ca_file`, by HTTPS."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    if ca_file:
        context = ssl.create_default_context(cafile=ca_file)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=120, context=context)
    try:
        connection.request(request.method, request.target, request.body, request.headers)
        reply = connection.getresponse()
        headers = {name.lower(): value for name, value in reply.getheaders()}
        kept = {name: value for name, value in headers.items() if name not in SET_BY_EACH_HOP}
        return Response(reply.status, reply.read(), kept)
    finally:
        connection.close()


def free_port() -> int:
    """Below the ports of outgoing connections. The next is free too, since OpenBao takes both."""
    while True:
        port = random.randrange(10_000, 20_000, 2)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            socket.create_server(("127.0.0.1", port + 1)).close()
            return port


def make_tls(folder: Path) -> tuple[ssl.SSLContext, Path]:
    """A context for 127.0.0.1, and the file with the certificate of its authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)

    def name(text: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    def certify(subject: str, extension: x509.ExtensionType) -> bytes:
        builder = x509.CertificateBuilder(
            name("local backends"),
            name(subject),
            key.public_key(),
            x509.random_serial_number(),
            now - datetime.timedelta(days=1),
            now + datetime.timedelta(days=365),
        )
        certificate = builder.add_extension(extension, critical=True).sign(key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM)

    authority, leaf = folder / "ca.crt", folder / "tls.pem"
    authority.write_bytes(certify("local backends", x509.BasicConstraints(True, None)))
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    leaf.write_bytes(certify("loopback", loopback) + private_pem(key).encode())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(leaf)
    return context, authority


def private_pem(key: Any) -> str:
    pem: bytes = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return pem.decode()
