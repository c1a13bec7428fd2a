"""A pod that runs the recipes of examples/application-secrets, which is on PYTHONPATH.

usage: pod.py MOUNTS, a folder with one folder for each Secret. Standard input is a JSON list of
what other pods have made. It prints what it makes itself, and which of theirs it accepts.
"""

import json
import os
import sys
from pathlib import Path

import cipher_and_mac
import django
from cryptography.fernet import InvalidToken
from django.conf import settings
from django.contrib.sessions.backends.signed_cookies import SessionStore
from fernet_keys import fernet

MOUNTS = Path(sys.argv[1])
os.environ["KEYS"] = str(MOUNTS / "django-keys")


def start_django() -> None:
    from django_settings import SECRET_KEY, SECRET_KEY_FALLBACKS

    settings.configure(
        SECRET_KEY=SECRET_KEY,
        SECRET_KEY_FALLBACKS=SECRET_KEY_FALLBACKS,
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    )
    django.setup()


def main() -> None:
    start_django()
    from django.contrib.auth.models import User
    from django.contrib.auth.tokens import default_token_generator as resets
    from django.core.checks.security import base as checks

    assert checks.check_secret_key(None) + checks.check_secret_key_fallbacks(None) == []
    alice = User(pk=1, username="alice", password="hash")
    session = SessionStore()
    session["login"] = alice.get_session_auth_hash()
    session.save()
    ring, records = fernet(MOUNTS / "fernet-keys"), MOUNTS / "records-keys"
    made = {
        "session": session.session_key,
        "reset": resets.make_token(alice),
        "fernet": ring.encrypt(b"card").decode(),
        "record": cipher_and_mac.encrypt(records, b"card"),
    }
    logins = [alice.get_session_auth_hash(), *alice.get_session_auth_fallback_hash()]

    def accepts(kind: str, value: str) -> bool:
        try:
            match kind:
                case "session":
                    return SessionStore(value).get("login") in logins
                case "reset":
                    return bool(resets.check_token(alice, value))
                case "fernet":
                    return bool(ring.decrypt(ring.rotate(value)) == b"card")
                case _:
                    return bool(cipher_and_mac.decrypt(records, value) == b"card")
        except (InvalidToken, ValueError):
            return False

    accepted = [
        sorted(kind for kind, value in theirs.items() if accepts(kind, value))
        for theirs in json.load(sys.stdin)
    ]
    json.dump({"made": made, "accepted": accepted}, sys.stdout)


if __name__ == "__main__":
    main()
