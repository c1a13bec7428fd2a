"""Fernet with the keys of the Secret fernet-keys."""

from pathlib import Path

from cryptography.fernet import Fernet, MultiFernet


def fernet(mount: Path) -> MultiFernet:
    """Encrypts with the active key, and decrypts with any. Call it for each use."""
    return MultiFernet([Fernet(key) for key in (mount / "fernet.keys").read_text().split()])
