"""The parts of keytoll.toml that say how Keytoll behaves."""

import re
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, IPvAnyNetwork

from keytoll_catalog.fields import MAX_UNITS, ConfigSection, Count, Name
from keytoll_chassis.addresses import canonical_email


def _base_url(value: str) -> str:
    parts = urlsplit(value.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError('write a whole address, as in "https://api.example.com"')
    if parts.query or parts.fragment or parts.username or not value.isascii():
        raise ValueError("write it in ASCII, with no user, ? or #")
    return f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/')}"


def _origin(value: str) -> str:
    if urlsplit(value).path:
        raise ValueError("Keytoll serves a whole host: remove the path")
    return value


def _dashboard(value: str) -> str:
    if urlsplit(value).path not in ("", "/dashboard"):
        raise ValueError("give a host alone, or a host with /dashboard")
    return value


def _header_name(value: str) -> str:
    name = value.strip().lower()
    if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,63}", name):
        raise ValueError('write the name of a header alone, as in "X-Token"')
    if name in _RESERVED_HEADERS or name.startswith(("x-keytoll-", "x-forwarded-")):
        raise ValueError("HTTP or the gate gives that header its meaning: choose another")
    return name


def _key_header(value: str) -> str:
    if value == "cookie":
        raise ValueError("a key cannot be read from a cookie")
    return value


def _variable_name(value: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,127}", value):
        raise ValueError('write the name of a variable, as in "UPSTREAM_TOKEN", and not its value')
    return value


def _parameter_name(value: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", value):
        raise ValueError('write the name of a parameter alone, as in "api_key"')
    return value


_RESERVED_HEADERS = frozenset(
    [
        "connection",
        "content-length",
        "expect",
        "forwarded",
        "host",
        "keep-alive",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
        "x-request-id",
    ]
)

AddedHeader = Annotated[str, AfterValidator(_header_name)]
KeyHeader = Annotated[AddedHeader, AfterValidator(_key_header)]
VariableName = Annotated[str, AfterValidator(_variable_name)]
BaseUrl = Annotated[str, AfterValidator(_base_url)]
Seconds = Annotated[float, Field(gt=0, le=400 * 86400)]
Floor = Annotated[float, Field(ge=0, le=30)]


class Site(ConfigSection):
    name: str = Field(min_length=1, max_length=80, pattern=r"^[^\x00-\x1f]+$")
    public_url: Annotated[BaseUrl, AfterValidator(_origin)]
    dashboard_url: Annotated[BaseUrl, AfterValidator(_dashboard)] | None = None
    trusted_proxies: list[IPvAnyNetwork] = []
    logo_url: str | None = Field(None, pattern=r"^https?://[^\s\"'<>;]+$")
    colour: str = Field("#4f46e5", pattern=r"^#[0-9a-fA-F]{6}$")
    support_email: Annotated[str, AfterValidator(canonical_email)] | None = None
    templates: Path | None = None

    @property
    def dashboard(self) -> str:
        """Where customers are sent."""
        return self.dashboard_url or f"{self.public_url}/dashboard"

    @property
    def dashboard_origin(self) -> str:
        return self.dashboard.removesuffix("/dashboard")

    def page(self, path: str) -> str:
        """The address of a page, which is under /dashboard on whichever host."""
        return f"{self.dashboard_origin}/dashboard{path}"


class Upstream(ConfigSection):
    url: BaseUrl
    connect_seconds: Seconds = 5
    read_seconds: Seconds = 60
    idle_seconds: Seconds = 1.5
    max_connections: Count = 1024
    preserve_host: bool = False
    headers_from_env: dict[AddedHeader, VariableName] = Field({}, max_length=20)


class Signup(ConfigSection):
    tier: Name
    credits: int = Field(0, ge=0, le=MAX_UNITS)


class Bus(ConfigSection):
    retry_delays: list[Annotated[float, Field(ge=0.001, le=7 * 86400)]] = Field(
        [1, 10, 60, 600, 3600], max_length=20
    )
    request_seconds: Seconds = 5
    provider_seconds: Seconds = 15


class Billing(ConfigSection):
    currency: Name = "usd"
    grace_days: float = Field(3, ge=0, le=365)
    reconcile_seconds: Seconds = 600
    reconcile_per_second: float = Field(5, gt=0, le=100)
    prorate_quota: bool = False


class Checkout(ConfigSection):
    min_seconds: Floor = 2.5
    lifetime_seconds: int = Field(23 * 3600, ge=1, le=24 * 3600)
    keep_unpaid_seconds: Seconds = 24 * 3600


class SignIn(ConfigSection):
    min_seconds: Floor = 0.25
    link_seconds: Seconds = 15 * 60
    session_seconds: Seconds = 14 * 86400


class Mail(ConfigSection):
    sender: str | None = None
    per_second: float = Field(2, gt=0, le=10_000)


class Keys(ConfigSection):
    max_live: int = Field(50, ge=1, le=500)
    max_grace_seconds: int = Field(7 * 86400, ge=0, le=365 * 86400)
    mails_per_hour: Count = 5
    unproven_mails_per_day: Count = 3


class Gate(ConfigSection):
    refresh_seconds: Seconds = 60
    miss_seconds: Seconds = 10
    unknown_keys_per_minute: Count = 300
    reported_accounts_per_second: Count = 1000
    cached_keys: Count = 200_000
    hold_seconds: Seconds = 15
    read_on_seconds: Seconds = 60
    read_on_calls: Count = 512
    metered_body_bytes: int = Field(8 * 1024 * 1024, ge=1024, le=48 * 1024 * 1024)
    head_seconds: Seconds = 10
    # Longer than a balancer keeps an idle connection, or it would send on one that is closing.
    keep_alive_seconds: Seconds = 75
    drain_seconds: Seconds | None = None
    max_connections: int = Field(30_000, ge=16, le=1_000_000)
    key_headers: list[KeyHeader] = Field([], max_length=10)
    key_query: Annotated[str, AfterValidator(_parameter_name)] | None = None


class ThrottleConfig(ConfigSection):
    window_seconds: Seconds = 3600
    checkout_per_address: Count = 3
    checkout_lock_seconds: Seconds = 3600
    checkout_per_client: Count = 5
    recover_per_client: Count = 3
    magic_link_per_address: Count = 5
    magic_link_per_client: Count = 10
    signup_per_client: Count = 10
    setup_intent_per_client: Count = 10
    account_per_minute: Count = 120
    anonymous_per_minute: Count = 1200
    body_bytes: Count = 64 * 1024
    webhook_bytes: Count = 1024 * 1024
    body_seconds: Seconds = 10
    idempotency_seconds: Seconds = 24 * 3600
