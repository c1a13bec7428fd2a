"""A test card that answers like a SmartCard-HSM, as far as OpenSC and Keywright ask.

usage: smartcardhsm.py SERIAL STATE_FILE PORT

It connects to vpcd on loopback. It is our own reading of the card, made from what OpenSC sends and
expects. Its backups share only their first eight bytes with a real card's, and it signs no request.
"""

import contextlib
import functools
import hashlib
import json
import os
import socket
import sys
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

ATR = bytes.fromhex("3BDE96FF8191FE1FC38031815448534D3173802140810792")
APPLET = bytes.fromhex("E82B0601040181C31F0201")
# By the length and the last four bytes of their primes.
CURVES: dict[tuple[int, str], ec.EllipticCurve] = {
    (32, "ffffffff"): ec.SECP256R1(),
    (32, "fffffc2f"): ec.SECP256K1(),
    (48, "ffffffff"): ec.SECP384R1(),
    (66, "ffffffff"): ec.SECP521R1(),
}
HASHES: dict[int, hashes.HashAlgorithm] = {
    32: hashes.SHA256(),
    48: hashes.SHA384(),
    64: hashes.SHA512(),
}
LONGEST_COMMAND = 1232

Key = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey


class Status(Exception):
    """Ends a command with a status word."""


def require(condition: object, status: int) -> None:
    if not condition:
        raise Status(status)


def tlv(tag: int, value: bytes) -> bytes:
    length = number(len(value)) or b"\0"
    prefix = bytes([0x80 + len(length)]) if len(value) > 127 else b""
    return number(tag) + prefix + length + value


def number(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8)


def fields(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        at = 2 if data[0] & 0x1F == 0x1F else 1
        tag, length, at = int.from_bytes(data[:at]), data[at], at + 1
        if length > 127:
            length, at = int.from_bytes(data[at : at + length - 128]), at + length - 128
        found[tag], data = data[at : at + length], data[at + length :]
    return found


def certificate(public_key: bytes, holder: bytes) -> bytes:
    body = tlv(0x5F29, b"\0") + tlv(0x42, b"UTCA00001") + tlv(0x7F49, public_key)
    return tlv(0x7F21, tlv(0x7F4E, body + tlv(0x5F20, holder)) + tlv(0x5F37, bytes(64)))


@functools.cache
def load(pkcs8: bytes) -> Key:
    key = serialization.load_der_private_key(pkcs8, None, unsafe_skip_rsa_key_validation=True)
    assert isinstance(key, Key)
    return key


class Card:
    def __init__(self, serial: str, path: Path) -> None:
        self.path, self.holder = path, f"{serial}00000".encode()
        self.state: dict[str, Any] = {"pin": None, "pinsSent": 0, "shares": 0, "files": {}}
        if path.exists():
            self.state = json.loads(path.read_text())
        scheme = tlv(0x06, bytes.fromhex("04007F00070202020203"))
        self.put("2f02", certificate(scheme + tlv(0x86, b"\4" + bytes(64)), self.holder))
        self.reset()

    def reset(self) -> None:
        self.is_selected = self.is_verified = False
        self.current = ""

    def answer(self, command: bytes) -> bytes:
        body, is_extended = command[4:], len(command) >= 7 and command[4] == 0
        width, body = (2, body[1:]) if is_extended else (1, body)
        length = int.from_bytes(body[:width]) if len(body) > width else 0
        data, rest = (body[width:][:length], body[width + length :]) if length else (b"", body)
        try:
            require(len(command) <= LONGEST_COMMAND, 0x6700)
            reply = self.run(command[1], command[2], command[3], data)
            return reply[: int.from_bytes(rest) or 256**width] + b"\x90\x00"
        except Status as status:
            return number(status.args[0])
        finally:
            self.path.with_suffix(".new").write_text(json.dumps(self.state))
            self.path.with_suffix(".new").replace(self.path)

    def run(self, instruction: int, p1: int, p2: int, data: bytes) -> bytes:
        file = bytes([p1, p2]).hex() if p1 else self.current
        if instruction == 0xA4:
            return self.select(p1, data)
        require(self.is_selected, 0x6D00)
        if instruction in (0x46, 0x62, 0x68, 0x72, 0x74, 0xD7, 0xE4):
            require(self.is_verified, 0x6982)
        match instruction:
            case 0x20:
                self.verify(p2, data)
            case 0x46:
                return self.generate(p1, fields(fields(data)[0x7F49]))
            case 0x50:
                self.initialise(fields(data))
            case 0x52:
                return self.take_share(data)
            case 0x58:
                return bytes.fromhex("".join(self.state["files"]))
            case 0x62 | 0x68:
                return self.use(load(self.get(f"cc{p1:02x}")), p2, data)
            case 0x72:
                iv, key = os.urandom(12), self.get(f"cc{p1:02x}")
                return self.check_value() + iv + self.cipher().encrypt(iv, key, None)
            case 0x74:
                self.unwrap(f"cc{p1:02x}", data or self.get("2f10"))
            case 0x84:
                return os.urandom(256)
            case 0xB1:
                require(not file.startswith("cc"), 0x6982)
                return self.get(file)[int.from_bytes(fields(data)[0x54]) :]
            case 0xD7:
                parts, old = fields(data), bytes.fromhex(self.state["files"].get(file, ""))
                offset, new = int.from_bytes(parts[0x54]), parts[0x53]
                self.put(file, old[:offset] + new + old[offset + len(new) :])
                self.current = file
            case 0xE4:
                require(self.state["files"].pop(data.hex(), None) is not None, 0x6A82)
            case _:
                raise Status(0x6D00)
        return b""

    def get(self, file: str) -> bytes:
        require(file in self.state["files"], 0x6A82)
        return bytes.fromhex(self.state["files"][file])

    def put(self, file: str, content: bytes) -> None:
        self.state["files"][file] = content.hex()

    def select(self, kind: int, name: bytes) -> bytes:
        if kind == 4:
            require(name == APPLET, 0x6A82)
            self.is_selected, self.is_verified = True, False
            return tlv(0x6F, tlv(0x82, b"\x78") + tlv(0x85, bytes([0, 1, 5, 3, 5])))
        size = len(self.get(name.hex())).to_bytes(2)
        self.current = name.hex()
        return tlv(0x62, tlv(0x80, size) + tlv(0x82, b"\1") + tlv(0x83, name))

    def initialise(self, settings: dict[int, bytes]) -> None:
        shares, tries = settings.get(0x92, b"\0")[0], settings[0x91][0]
        self.state.update(pin=settings[0x81].hex(), tries=tries, mostTries=tries)
        self.state.update(shares=shares, missing=shares, dkek=0)
        self.state["files"] = {"2f02": self.state["files"]["2f02"]}
        self.is_verified = True

    def verify(self, reference: int, pin: bytes) -> None:
        require(reference in (0x81, 0x88) and self.state["pin"], 0x6A88)
        require(reference == 0x81, 0x63CF)
        self.state["pinsSent"] += bool(pin)
        require(self.state["tries"], 0x6983)
        if pin:
            self.is_verified = pin.hex() == self.state["pin"]
            left = self.state["mostTries"] if self.is_verified else self.state["tries"] - 1
            self.state["tries"] = left
        require(self.is_verified, 0x63C0 + self.state["tries"])

    def take_share(self, share: bytes) -> bytes:
        require(self.state["shares"], 0x6D00)
        if share:
            require(self.state["missing"] and len(share) == 32, 0x6985)
            self.state["dkek"] ^= int.from_bytes(share)
            self.state["missing"] -= 1
        check_value = bytes(8) if self.state["missing"] else self.check_value()
        return bytes([self.state["shares"], self.state["missing"]]) + check_value

    def check_value(self) -> bytes:
        return hashlib.sha256(self.state["dkek"].to_bytes(32)).digest()[:8]

    def cipher(self) -> AESGCM:
        require(self.state["shares"] and not self.state["missing"], 0x6985)
        return AESGCM(self.state["dkek"].to_bytes(32))

    def unwrap(self, file: str, wrapped: bytes) -> None:
        try:
            self.put(file, self.cipher().decrypt(wrapped[8:20], wrapped[20:], None))
        except InvalidTag:
            raise Status(0x6A80) from None

    def generate(self, reference: int, wanted: dict[int, bytes]) -> bytes:
        require(not self.state["missing"], 0x6985)
        key: Key
        if 0x02 in wanted:
            key = rsa.generate_private_key(65537, int.from_bytes(wanted.pop(0x02)))
            wanted[0x81] = number(key.public_key().public_numbers().n)
        else:
            key = ec.generate_private_key(CURVES[len(wanted[0x81]), wanted[0x81][-4:].hex()])
            form = serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
            wanted[0x86] = key.public_key().public_bytes(*form)
        pkcs8 = serialization.Encoding.DER, serialization.PrivateFormat.PKCS8
        self.put(f"cc{reference:02x}", key.private_bytes(*pkcs8, serialization.NoEncryption()))
        public_key = b"".join(tlv(tag, value) for tag, value in sorted(wanted.items()))
        outer = tlv(0x42, self.holder) + tlv(0x5F37, bytes(64))
        return tlv(0x67, certificate(public_key, self.holder) + outer)

    def use(self, key: Key, algorithm: int, data: bytes) -> bytes:
        if isinstance(key, ec.EllipticCurvePrivateKey):
            require(algorithm == 0x70 and len(data) in HASHES, 0x6A80)
            return key.sign(data, ec.ECDSA(utils.Prehashed(HASHES[len(data)])))
        if algorithm == 0x40:
            require(len(data) in HASHES, 0x6A80)
            digest = HASHES[len(data)]
            pss = padding.PSS(padding.MGF1(digest), len(data))
            return key.sign(data, pss, utils.Prehashed(digest))
        secret, value = key.private_numbers(), int.from_bytes(data)
        require(algorithm in (0x20, 0x21) and value < secret.public_numbers.n, 0x6A80)
        return pow(value, secret.d, secret.public_numbers.n).to_bytes(key.key_size // 8)


def serve(card: Card, port: int) -> None:
    """vpcd sends each message after two bytes of length. One of a single byte is for the reader."""
    with socket.create_connection(("127.0.0.1", port)) as link:
        while header := link.recv(2, socket.MSG_WAITALL):
            # vpcd waits for the length to be acknowledged.
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            message = link.recv(int.from_bytes(header), socket.MSG_WAITALL)
            if len(message) == 1 and message != b"\4":
                card.reset()
                continue
            reply = ATR if message == b"\4" else card.answer(message)
            link.sendall(len(reply).to_bytes(2) + reply)


if __name__ == "__main__":
    with contextlib.suppress(ConnectionResetError):
        serve(Card(sys.argv[1], Path(sys.argv[2])), int(sys.argv[3]))
