"""Logs in with scramp, and prints the token: login.py ACCOUNT <PASSWORD_FILE"""

import json
import os
import ssl
import sys
import urllib.request
from typing import Any

from scramp import ScramClient


def post(step: str, body: dict[str, str]) -> Any:
    url = f"{os.environ['KEYWRIGHT_SIGNER']}/v1/login/{step}"
    tls = ssl.create_default_context(cafile=os.environ.get("KEYWRIGHT_CA"))
    with urllib.request.urlopen(url, json.dumps(body).encode(), 10, context=tls) as reply:
        return json.load(reply)


def login(account: str, password: str) -> str:
    scram = ScramClient(["SCRAM-SHA-256"], account, password)
    started = post("start", {"message": scram.get_client_first()})
    scram.set_server_first(started["message"])
    proof = scram.get_client_final()
    finished = post("finish", {"challenge": started["challenge"], "message": proof})
    # Raises unless the signer proves that it knows the account too.
    scram.set_server_final(finished["message"])
    return str(finished["token"])


if __name__ == "__main__":
    print(login(sys.argv[1], sys.stdin.read().rstrip("\r\n")))
