"""ministack's S3. It checks no signature, which SeaweedFS does."""

from pathlib import Path

from awskms import REGION, run_ministack
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from bucket import BUCKET, Bucket, expect
from web import Json, Request, Response, forward

KEY, SECRET = "keywright", "a-secret-for-tests"


class S3(Bucket):
    name = "s3"
    administrator = Credentials(KEY, SECRET)

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.start()

    def start(self) -> None:
        place = f"<LocationConstraint>{REGION}</LocationConstraint>"
        settings = f"<CreateBucketConfiguration>{place}</CreateBucketConfiguration>".encode()
        run_ministack(self, self.port, lambda: self.admin("PUT", "", settings))

    def admin(self, method: str, path: str, body: bytes = b"") -> None:
        """AWS's own client signs it."""
        request = AWSRequest(method, f"http://127.0.0.1:{self.port}/{BUCKET}{path}", data=body)
        S3SigV4Auth(self.administrator, "s3", REGION).add_auth(request)
        expect(forward(self.port, Request(method, f"/{BUCKET}{path}", dict(request.headers), body)))

    def handle(self, request: Request) -> Response:
        if not self.heeds_conditions:
            request.headers = {n: v for n, v in request.headers.items() if not n.startswith("if-")}
        return forward(self.port, request)

    def get(self, name: str) -> Response:
        return forward(self.port, Request("GET", f"/{BUCKET}/{name}"))

    def put(self, name: str, text: str) -> None:
        self.admin("PUT", f"/{name}", text.encode())

    def remove(self, name: str) -> None:
        self.admin("DELETE", f"/{name}")

    def identities(self) -> list[Json]:
        role = "arn:aws:iam::000000000000:role/keywright"
        return [{"webIdentity": {"roleARN": role, "tokenFile": str(self.token_file)}}]

    def access(self, url: str) -> Json:
        return self.accounts(
            "s3",
            {"bucket": BUCKET, "region": REGION, "endpoint": url, "stsEndpoint": url},
            {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET},
            {"secretRef": {"name": self.secret_name}},
            *self.identities(),
        )
