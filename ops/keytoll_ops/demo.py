"""`keytoll demo`: a new customer's steps from checkout to a paid call, in a running sandbox."""

import json
import re
import secrets
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from keytoll_chassis.errors import ConfigError
from keytoll_ops.connection import SandboxDir, read_sandbox

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")

_WAIT_SECONDS = 30
_TEST_CARD = "4242424242424242"


def demo(
    path: Annotated[str, typer.Option(help="The route of the API to call.")] = "/v1/hello",
    directory: SandboxDir = None,
) -> None:
    """Walk from checkout to a paid call in a running sandbox, and show each step."""
    import httpx

    sandbox = read_sandbox(directory)
    if not (sandbox["stripe"] and sandbox["mail"]):
        raise ConfigError("The demo needs the stand-ins, and this sandbox uses a real provider.")
    # Each run calls from a new IP address, or repeated runs would hit the limits per client.
    # Only Linux answers on the whole loopback range.
    source = f"127.{'.'.join(str(1 + secrets.randbelow(254)) for _ in range(3))}"
    transport = httpx.HTTPTransport(local_address=source if sys.platform == "linux" else None)
    with httpx.Client(base_url=sandbox["gateway"], transport=transport, timeout=30) as client:
        try:
            _Demo(client, sandbox).run(f"/{path.lstrip('/')}")
        except httpx.TransportError as error:
            sys.exit(f"The sandbox does not answer ({error}). Is `keytoll dev` running?")


class _Demo:
    def __init__(self, client: "httpx.Client", sandbox: dict[str, Any]) -> None:
        self._client = client
        self._sandbox = sandbox
        self._email = f"demo-{secrets.token_hex(3)}@example.com"

    def run(self, path: str) -> None:
        self._pay()
        key = self._sign_in()
        _step("The key passes the gate, and the seller's API learns who is calling")
        self._show("GET", path, None, key=key)
        _step("Rotation ends the old key at once")
        new_key = self._show("POST", "/auth/rotate-key", 200, key=key).json()["api_key"]
        self._show("GET", path, 401, key=key)
        _step("Done")
        typer.echo(f"Try it: curl -H 'X-API-Key: {new_key}' {self._sandbox['gateway']}{path}")

    def _pay(self) -> None:
        tiers = self._client.get("/auth/tiers").json()["tiers"]
        tier = next((each["id"] for each in tiers if each["checkout"]), None)
        if tier is None:
            raise ConfigError("The demo needs a self-serve tier with a price above 0.")
        _step("A stranger asks to subscribe")
        body = {"email": self._email, "tier": tier}
        poll_url = self._show("POST", "/auth/checkout", 200, json=body).json()["poll_url"]
        _step("The link arrives by mail, and they pay")
        self._show("POST", self._link_in_mail(r"https?://\S+"), 303, data={"card": _TEST_CARD})
        _step("Stripe's signed webhook opens the account")
        _wait("the account", lambda: self._client.get(poll_url).json()["status"] == "completed")
        self._show("GET", poll_url, 200)

    def _sign_in(self) -> str:
        _step("They sign in by magic link, and fetch their key")
        self._show("POST", "/auth/magic-link", 202, json={"email": self._email})
        token = self._link_in_mail(r"\S+token=\S+").partition("token=")[2]
        self._show("POST", "/auth/session", 200, json={"token": token, "email": self._email})
        if self._client.get("/auth/me/api-key").status_code == 200:
            response = self._show("GET", "/auth/me/api-key", 200)
        else:
            origin = {"Origin": self._sandbox["gateway"]}
            response = self._show("POST", "/v1/account/api-keys", 201, headers=origin)
        self._client.cookies.clear()
        return str(response.json()["api_key"])

    def _link_in_mail(self, pattern: str) -> str:
        def find() -> tuple[str, str] | None:
            inbox = f"{self._sandbox['mail']}/messages"
            for mail in reversed(self._client.get(inbox, params={"to": self._email}).json()):
                if link := re.search(pattern, mail["text"]):
                    return mail["subject"], link[0]
            return None

        subject, link = _wait("a mail", find)
        typer.echo(f"Mail: {subject}\n      {link}")
        return link

    def _show(
        self, method: str, url: str, status: int | None, key: str | None = None, **options: Any
    ) -> "httpx.Response":
        """With no `status`, any answer of the seller's API will do."""
        typer.secho(f"> {method} {url}", fg="cyan")
        if key:
            options["headers"] = {"X-API-Key": key}
            typer.echo(f"  X-API-Key: {key}")
        if body := options.get("json") or options.get("data"):
            typer.echo(f"  {json.dumps(body)}")
        response = self._client.request(method, url, **options)
        typer.secho(f"< {response.status_code} {response.reason_phrase}", fg="green")
        if "json" in response.headers.get("content-type", ""):
            typer.echo(json.dumps(response.json(), indent=2, ensure_ascii=False))
        if status is None:
            if "/auth/errors/" in response.text:
                sys.exit("The demo expected the call to pass the gate.")
        elif response.status_code != status:
            sys.exit(f"The demo expected {status}.")
        return response


def _step(title: str) -> None:
    typer.secho(f"\n{title}", bold=True)


def _wait(what: str, condition: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + _WAIT_SECONDS
    while not (result := condition()):
        if time.monotonic() > deadline:
            sys.exit(f"The demo waited {_WAIT_SECONDS} s for {what}. See the sandbox's logs.")
        time.sleep(0.1)
    return result
