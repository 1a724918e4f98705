"""keytoll.toml: reading it, and explaining what is wrong with it."""

import difflib
import hashlib
import json
import re
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails

from keytoll_chassis import policy
from keytoll_chassis.errors import ConfigError, Refused
from keytoll_chassis.plans import KeyStyle, Name, RouteRule, Table, Tier
from keytoll_chassis.text import decode_text

MAX_BYTES = 1024 * 1024
_DEFAULT_STYLE = KeyStyle(prefix="kt_")


class Config(Table):
    site: policy.Site
    upstream: policy.Upstream | None = None
    routes: list[RouteRule] = Field([], max_length=1000)
    key_styles: dict[Name, KeyStyle] = {}
    tiers: dict[Name, Tier] = Field(min_length=1, max_length=100)
    signup: policy.Signup | None = None
    bus: policy.Bus = policy.Bus()
    billing: policy.Billing = policy.Billing()
    checkout: policy.Checkout = policy.Checkout()
    sign_in: policy.SignIn = policy.SignIn()
    mail: policy.Mail = policy.Mail()
    keys: policy.Keys = policy.Keys()
    gate: policy.Gate = policy.Gate()
    limits: policy.Limits = policy.Limits()

    @field_validator("tiers", "key_styles", mode="before")
    @classmethod
    def _distinct(cls, tables: Any) -> Any:
        if isinstance(tables, dict) and len({name.lower() for name in tables}) < len(tables):
            raise ValueError("two names differ only in letter case: rename one")
        return tables

    @model_validator(mode="after")
    def _references(self) -> Self:
        prices: dict[str, str] = {}
        for name, tier in self.tiers.items():
            if tier.key_style and tier.key_style not in self.key_styles:
                raise ValueError(
                    f"tiers.{name}.key_style: add [key_styles.{tier.key_style}], or use one of: "
                    f"{', '.join(self.key_styles) or '(there are none)'}"
                )
            for price in tier.stripe_prices:
                if prices.setdefault(price, name) != name:
                    raise ValueError(
                        f"tiers.{name}.stripe_prices: {price} is in tiers.{prices[price]} too"
                    )
        if self.signup and self.signup.tier not in self.tiers:
            raise ValueError(f"signup.tier: use one of: {', '.join(self.tiers)}")
        return self

    def key_style(self, tier: str) -> KeyStyle:
        name = self.tiers[tier].key_style if tier in self.tiers else None
        return self.key_styles[name] if name else _DEFAULT_STYLE

    def title(self, tier: str) -> str:
        """A tier's name as customers read it."""
        title = self.tiers[tier].title if tier in self.tiers else None
        return title or re.sub("[_-]", " ", tier).capitalize()

    @property
    def self_serve_tiers(self) -> list[str]:
        return [name for name, tier in self.tiers.items() if tier.self_serve]

    @property
    def checkout_tiers(self) -> list[str]:
        return [name for name in self.self_serve_tiers if self.tiers[name].price]

    @property
    def plans_digest(self) -> str:
        """Changes with any setting that goes into the accounts' limits and entitlements."""
        plans = {
            name: [tier.limits.model_dump(), tier.entitlements] for name, tier in self.tiers.items()
        }
        text = json.dumps([plans, self.billing.prorate_quota], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def require_tier(self, tier: str, offered: list[str]) -> None:
        """Refuses a customer's choice of any other tier, and says why."""
        if tier in offered:
            return
        if tier not in self.tiers:
            cause = "Unknown tier"
        elif not self.tiers[tier].self_serve:
            cause = "This tier is not self-serve"
        else:
            cause = "This tier is free, and needs no checkout"
        message = f"tier: {cause}. Choose from: {', '.join(offered)}."
        raise Refused("validation_error", message, "tier")

    def is_downgrade(self, old: str, new: str, old_price: Decimal = Decimal(0)) -> bool:
        """A move to a cheaper tier. `old_price`, a month, stands in if `old` has left the file."""
        if old in self.tiers:
            old_price = self.tiers[old].price
        return new in self.tiers and self.tiers[new].price < old_price


def load_config(
    path: Path,
    public_url: str | None = None,
    upstream_url: str | None = None,
    dashboard_url: str | None = None,
) -> Config:
    """The addresses given replace the file's. A new public_url takes the dashboard along."""
    data = _read(path)
    if isinstance(site := data.setdefault("site", {}), dict):
        if public_url:
            site.update(public_url=public_url, dashboard_url=None)
        if dashboard_url:
            site.update(dashboard_url=dashboard_url)
        if isinstance(site.get("templates"), str):
            site["templates"] = path.absolute().parent / site["templates"]
            if not site["templates"].is_dir():
                raise ConfigError(f"{path}: site.templates: make the folder {site['templates']}.")
    if upstream_url and isinstance(upstream := data.setdefault("upstream", {}), dict):
        upstream["url"] = upstream_url
    try:
        return Config.model_validate(data)
    except ValidationError as error:
        mistakes = (f"{path}: {_explain(mistake)}" for mistake in error.errors())
        raise ConfigError("\n".join(mistakes)) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"{path}: {error.strerror}. Set KEYTOLL_CONFIG to the path of your keytoll.toml."
        ) from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is over {MAX_BYTES} bytes. Is it the right file?")
    try:
        text = re.sub(r"\r+\n?", "\n", decode_text(raw)).rstrip("\x1a")
        # Floats stay text, so that a price such as 0.04 is read exactly.
        return tomllib.loads(text, parse_float=lambda text: text.replace("_", ""))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}: line {line} is in an unknown encoding. Save it as UTF-8."
        ) from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply. Is it the right file?") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return ' That line has curly quotes: use straight ones (").'
    if odd := re.search("[\xa0\u200b\ufeff\u2028]", line):
        return f" That line has an invisible character (U+{ord(odd[0]):04X}): retype it."
    return f" That line is: {line.strip()[:120]}" if line.strip() else ""


def _explain(mistake: ErrorDetails) -> str:
    place = [part for part in mistake["loc"] if part != "[key]"]
    setting = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    if mistake["type"] == "missing":
        return f"{setting} is missing. Add it."
    if mistake["type"] == "extra_forbidden":
        known = _settings_at(place[:-1])
        close = difflib.get_close_matches(str(place[-1]).lower(), known, n=1)
        fix = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."
        return f"{setting} is not a setting. {fix}"
    cause = mistake["msg"].removeprefix("Value error, ").replace("Input should", "must")
    found = mistake["input"]
    shown = "" if isinstance(found, dict | list) else f" (found {str(found)[:60]!r})"
    return f"{setting}: {cause}{shown}." if setting else f"{cause}."


def _settings_at(place: list[str | int]) -> list[str]:
    model: type[BaseModel] = Config
    if place:
        annotation = Config.model_fields[str(place[0])].annotation
        candidates = (annotation, *get_args(annotation))
        model = next(c for c in candidates if hasattr(c, "model_fields"))  # type: ignore[assignment]
    return list(model.model_fields)
