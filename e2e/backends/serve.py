"""Runs one remote backend or bucket on loopback, behind the fault proxy."""

import argparse
import importlib
import json
import os
import sys
import threading
import traceback
from pathlib import Path

from backend import Server
from proxy import Proxy
from web import listen

CLASSES = {
    "vault": "OpenBao",
    "awskms": "Ministack",
    "gcpkms": "CloudKms",
    "azurekv": "KeyVault",
    "s3": "S3",
    "seaweedfs": "SeaweedFs",
    "gcs": "FakeGcs",
    "azureblob": "Azurite",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backend", choices=CLASSES)
    parser.add_argument("folder", type=Path, help="<backend>/access.json is written there")
    parser.add_argument(
        "--attached", action="store_true", help="take calls from standard input, and end with it"
    )
    options = parser.parse_args()
    os.umask(0o077)
    # The vendors' clients are to use only what they are given here.
    for variable in list(os.environ):
        if variable.upper().endswith(("_PROXY", "_CA_BUNDLE")) or variable.startswith("AWS_"):
            del os.environ[variable]
    folder = options.folder.absolute() / options.backend
    folder.mkdir(parents=True, exist_ok=True)
    module = importlib.import_module(options.backend)
    backend: Server = getattr(module, CLASSES[options.backend])(folder)
    proxy = Proxy(backend)
    access = json.dumps(backend.access(listen(proxy.handle, backend.tls)))
    (folder / "access.json").write_text(access)
    if not options.attached:
        threading.Event().wait()
    print(access, flush=True)
    for line in sys.stdin:
        method, arguments = json.loads(line)
        try:
            result = {
                "Ok": getattr(proxy if hasattr(proxy, method) else backend, method)(*arguments)
            }
        except Exception:  # noqa: BLE001 - the test that asked reports it
            result = {"Err": traceback.format_exc()}
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
