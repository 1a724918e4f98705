"""The parts of keytoll.toml that say how Keytoll behaves."""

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
    head_seconds: Seconds = 10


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
