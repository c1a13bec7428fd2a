"""SeaweedFS. It checks each signature, and gives Keywright only the documented rights."""

import json

from botocore.credentials import Credentials
from bucket import BUCKET, program
from s3 import KEY, S3, SECRET
from web import Json, free_port


class SeaweedFs(S3):
    name = "seaweedfs"
    administrator = Credentials("administrator", "another-secret")

    def start(self) -> None:
        def identity(key: str, secret: str, actions: list[str]) -> Json:
            credentials = [{"accessKey": key, "secretKey": secret}]
            return {"name": key, "credentials": credentials, "actions": actions}

        identities = [
            identity("administrator", "another-secret", ["Admin"]),
            identity(KEY, SECRET, [f"{verb}:{BUCKET}" for verb in ("Read", "Write", "List")]),
            {"name": "anonymous", "actions": [f"Read:{BUCKET}"]},
        ]
        folder = self.ca_file.parent
        (folder / "s3.json").write_text(json.dumps({"identities": identities}))
        flags = {
            "dir": folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 16,
            "filer.localSocket": folder / "filer.sock",
            "s3.localSocket": folder / "s3.sock",
            "s3.config": folder / "s3.json",
            "s3.port.iceberg": 0,
            "s3": "true",
        }
        for part in ("master", "volume", "filer", "s3"):
            port = self.port if part == "s3" else free_port()
            flags |= {f"{part}.port": port, f"{part}.port.grpc": port + 1}
        command = [program("weed"), "server", *(f"-{name}={it}" for name, it in flags.items())]
        self.run(command, {"HOME": str(folder)}, lambda: self.admin("PUT", ""))
        self.wait_for(lambda: self.put("first", "It has a volume once this is written."))
        self.remove("first")

    def identities(self) -> list[Json]:
        return []
