"""ministack, with what it lacks: a check of the access key, pages, late visibility, Pod Identity."""

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from backend import POD_TOKEN, Backend, Server, policy
from web import Json, Request, Response, forward, free_port, listen

# ministack takes an access key of twelve digits for the account.
ACCOUNT, ELSEWHERE, REGION = "111111111111", "222222222222", "eu-west-1"
SIGNER = "AKIASIGNER"
PAGE = 10
STEPS = {
    "CreateKey": "create",
    "CreateAlias": "alias",
    "DescribeKey": "read",
    "GetPublicKey": "public-key",
    "ListKeys": "list",
    "ListAliases": "list",
    "ScheduleKeyDeletion": "destroy",
    "DisableKey": "disable",
}


class Ministack(Backend):
    name = "awskms"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.port = free_port()
        self.access_keys = {ACCOUNT, ELSEWHERE}
        self.is_lagging = False
        self.hidden: set[str] = set()
        self.shut: set[str] = set()
        self.denials = 0
        run_ministack(self, self.port, self.live_keys)

    def admin(self, operation: str, **body: object) -> Any:
        headers = {
            "x-amz-target": f"TrentService.{operation}",
            "content-type": "application/x-amz-json-1.1",
            "authorization": f"AWS4-HMAC-SHA256 Credential={ACCOUNT}/20260101/{REGION}/kms/aws4_request",
        }
        reply = forward(self.port, Request("POST", "/", headers, json.dumps(body).encode()))
        if reply.status != 200:
            raise RuntimeError(f"{operation}: {reply.body.decode()}")
        return json.loads(reply.body or "null")

    def granted(self, role: str) -> set[str]:
        """The actions alone. Resources and conditions are not applied."""
        statements = policy(f"awskms-{role}")["Statement"]
        return {action for statement in statements for action in statement["Action"]}

    def needs(self, request: Request) -> tuple[str, set[str]]:
        role = "signer" if SIGNER in request.headers.get("authorization", "") else "operator"
        name = operation(request)
        tagging = (
            {"kms:TagResource"} if name == "CreateKey" and b'"Tags"' in request.body else set()
        )
        return role, {f"kms:{name}"} | tagging if name else set()

    def shut_out_of_new_key(self) -> None:
        """Makes a key with no alias, whose own policy does not defer to IAM."""
        self.shut.add(self.admin("CreateKey")["KeyMetadata"]["KeyId"])

    def count_denials(self) -> int:
        return self.denials

    def key_policy(self, name: str) -> str:
        return str(
            self.admin("GetKeyPolicy", KeyId=self.key_id(name), PolicyName="default")["Policy"]
        )

    def handle(self, request: Request) -> Response:
        if "authorization" in request.headers:
            request.headers["authorization"] = request.headers["authorization"].replace(
                SIGNER, ACCOUNT
            )
        if any(key.encode() in request.body for key in self.shut):
            self.denials += 1
            return self.refusal("deny")
        if request.form.get("Action") == "AssumeRoleWithWebIdentity":
            if request.form["WebIdentityToken"] != POD_TOKEN:
                return Response(
                    400,
                    b"<ErrorResponse><Error><Code>InvalidIdentityToken</Code></Error></ErrorResponse>",
                )
            reply = forward(self.port, request)
            self.access_keys.update(re.findall("<AccessKeyId>(.*?)<", reply.body.decode()))
            return reply
        if not any(
            f"Credential={key}/" in request.headers.get("authorization", "")
            for key in self.access_keys
        ):
            return Response(
                403,
                b"<ErrorResponse><Error><Code>InvalidClientTokenId</Code></Error></ErrorResponse>",
            )
        if any(key.encode() in request.body for key in self.hidden):
            return Response.of({"__type": "NotFoundException", "message": "no such key"}, 400)
        reply, step = forward(self.port, request), self.step(request)
        if step == "create" and self.is_lagging:
            self.hidden.add(json.loads(reply.body)["KeyMetadata"]["KeyId"])
        if operation(request) == "ListKeys":
            listed = json.loads(reply.body)["Keys"]
            keys = [key for key in listed if key["KeyId"] not in self.hidden]
            reply.body = page("Keys", keys, request)
        if operation(request) == "ListAliases":
            reply.body = page("Aliases", json.loads(reply.body)["Aliases"], request)
        return reply

    def lag(self, is_lagging: bool) -> None:
        """Keys that are made from now on stay unseen until `reveal`."""
        self.is_lagging = is_lagging

    def reveal(self) -> None:
        self.hidden = set()

    def step(self, request: Request) -> str:
        if not operation(request):
            return "login"
        if json.loads(request.body) == {"Limit": 1}:
            return "probe"
        return STEPS.get(operation(request), operation(request).lower())

    def refusal(self, fault: str) -> Response:
        code = "ThrottlingException" if fault == "throttle" else "AccessDeniedException"
        return Response.of({"__type": code, "message": "refused by the proxy"}, 400)

    def access(self, url: str) -> Json:
        def spec(auth: Json) -> Json:
            return self.spec(region=REGION, endpoint=url, stsEndpoint=url, auth=auth)

        def account(key: str) -> Json:
            secret = {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": "unchecked"}
            return {"spec": spec({"secretRef": {"name": self.secret_name}}), "secret": secret}

        role = {
            "AWS_ROLE_ARN": f"arn:aws:iam::{ACCOUNT}:role/keywright",
            "AWS_WEB_IDENTITY_TOKEN_FILE": str(self.token_file),
        }
        agent = {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{listen(pod_identity_agent)}/v1/credentials",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": str(self.token_file),
        }
        # The kubelet writes no newline, and the SDK sends the file as it is.
        self.token_file.write_text(POD_TOKEN)
        identities = [
            {"spec": spec({"webIdentity": {}}), "environment": role},
            {"spec": spec({"podIdentity": {}}), "environment": agent},
        ]
        return {
            "account": account(ACCOUNT),
            "elsewhere": account(ELSEWHERE),
            "identities": identities,
            "signer": account(SIGNER),
        }

    def live_keys(self) -> list[str]:
        # ministack stops at 1,000 keys unless it is asked for more, and has no second page.
        keys = [
            self.admin("DescribeKey", KeyId=key["KeyId"])["KeyMetadata"]
            for key in self.admin("ListKeys", Limit=1_000_000)["Keys"]
        ]
        names = {
            alias["TargetKeyId"]: alias["AliasName"]
            for alias in self.admin("ListAliases")["Aliases"]
        }
        live = [key["KeyId"] for key in keys if key["KeyState"] != "PendingDeletion"]
        return [names.get(key, key).removeprefix("alias/") for key in live]

    def make_key(self, name: str) -> str:
        key = self.admin("CreateKey", KeySpec="ECC_NIST_P256", KeyUsage="SIGN_VERIFY")
        self.admin(
            "CreateAlias", AliasName=f"alias/{name}", TargetKeyId=key["KeyMetadata"]["KeyId"]
        )
        return f"alias/{name}"

    def disable_key(self, name: str) -> None:
        self.admin("DisableKey", KeyId=self.key_id(name))

    def delete_key(self, name: str) -> None:
        self.admin("ScheduleKeyDeletion", KeyId=self.key_id(name))

    def tags(self, name: str) -> dict[str, str]:
        tags = self.admin("ListResourceTags", KeyId=self.key_id(name))["Tags"]
        return {tag["TagKey"]: tag["TagValue"] for tag in tags}

    def key_id(self, name: str) -> str:
        return str(self.admin("DescribeKey", KeyId=f"alias/{name}")["KeyMetadata"]["KeyId"])


def run_ministack(server: Server, port: int, probe: Callable[[], object]) -> None:
    folder = str(server.ca_file.parent)
    # Left to its defaults, it listens on every interface and looks for Docker.
    environment = {
        "BIND_HOST": "127.0.0.1",
        "GATEWAY_PORT": str(port),
        "IOT_MTLS_ENABLED": "0",
        "SFTP_ENABLED": "0",
        "DOCKER_HOST": "unix:///nonexistent",
        "HOME": folder,
        "TMPDIR": folder,
    }
    server.run([str(Path(sys.executable).with_name("ministack"))], environment, probe)


def operation(request: Request) -> str:
    return request.headers.get("x-amz-target", "").removeprefix("TrentService.")


def page(field: str, items: list[Json], request: Request) -> bytes:
    """ministack gives no marker. KMS may give fewer items than are asked for."""
    start = int(json.loads(request.body).get("Marker", 0))
    end = start + PAGE
    rest = {"Truncated": True, "NextMarker": str(end)} if end < len(items) else {"Truncated": False}
    return json.dumps({field: items[start:end], **rest}).encode()


def pod_identity_agent(request: Request) -> Response:
    if request.headers.get("authorization") != POD_TOKEN:
        return Response(400)
    keys = {"AccessKeyId": ACCOUNT, "SecretAccessKey": "unchecked", "Token": "session"}
    return Response.of({**keys, "Expiration": "2100-01-01T00:00:00Z"})
