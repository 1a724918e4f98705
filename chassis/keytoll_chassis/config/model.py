"""The whole of keytoll.toml."""

import hashlib
import json
from typing import Self

from pydantic import model_validator

from keytoll_catalog import currencies
from keytoll_catalog.fields import Name
from keytoll_catalog.money import format_micros
from keytoll_catalog.packs import Pack, can_use_credits
from keytoll_catalog.plans import Catalog
from keytoll_chassis.config import sections
from keytoll_chassis.errors import Refused
from keytoll_contracts.access import AccountGrant
from keytoll_contracts.errors import ErrorCode


class Config(Catalog):
    site: sections.Site
    upstream: sections.Upstream | None = None
    upstreams: dict[Name, sections.Upstream] = {}
    signup: sections.Signup | None = None
    bus: sections.Bus = sections.Bus()
    billing: sections.Billing = sections.Billing()
    checkout: sections.Checkout = sections.Checkout()
    sign_in: sections.SignIn = sections.SignIn()
    mail: sections.Mail = sections.Mail()
    keys: sections.Keys = sections.Keys()
    gate: sections.Gate = sections.Gate()
    limits: sections.ThrottleConfig = sections.ThrottleConfig()

    @model_validator(mode="after")
    def _signup_tier_exists(self) -> Self:
        if self.signup and self.signup.tier not in self.tiers:
            raise ValueError(f"signup.tier: use one of: {', '.join(self.tiers)}")
        return self

    @model_validator(mode="after")
    def _packs_can_be_charged(self) -> Self:
        currency = self.billing.currency
        smallest = currencies.micros_per_unit(currency)
        least = currencies.minimum_charge(currency) * smallest
        for name, pack in self.packs.items():
            if pack.price_micros < least:
                cause = f"Stripe charges no less than {format_micros(least)} {currency.upper()}"
                raise ValueError(f"packs.{name}.price: {cause}: raise it")
            if currencies.chargeable(pack.price_micros, currency) * smallest != pack.price_micros:
                raise ValueError(f"packs.{name}.price: {currency.upper()} has no cents: round it")
        return self

    @model_validator(mode="after")
    def _upstreams_exist(self) -> Self:
        for number, rule in enumerate(self.routes, 1):
            if rule.upstream and rule.upstream not in self.upstreams:
                raise ValueError(
                    f"routes[{number}].upstream: add the table [upstreams.{rule.upstream}]"
                )
        return self

    @property
    def all_upstreams(self) -> dict[str, sections.Upstream]:
        """By name. That of [upstream] is empty."""
        default = {"": self.upstream} if self.upstream else {}
        return default | self.upstreams

    @property
    def drain_seconds(self) -> float:
        """How long a gateway that is stopping waits: by default, as long as an answer may take."""
        waits = [each.connect_seconds + each.read_seconds for each in self.all_upstreams.values()]
        return self.gate.drain_seconds or max([*waits, self.bus.provider_seconds + 5])

    @property
    def plans_digest(self) -> str:
        """Changes with any setting that goes into the accounts' limits and entitlements."""
        plans = {
            name: [tier.limits.model_dump(), tier.entitlements] for name, tier in self.tiers.items()
        }
        text = json.dumps(
            [plans, self.billing.prorate_quota, sorted(self.free_tiers)], sort_keys=True
        )
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def require_grace(self, seconds: int) -> None:
        """Refuses a rotation whose old key would work for longer than the seller allows."""
        max_seconds = self.keys.max_grace_seconds
        if seconds > max_seconds:
            message = f"grace_seconds: Must be at most {max_seconds}."
            raise Refused(ErrorCode.VALIDATION_ERROR, message, "grace_seconds")

    def require_tier(self, tier: str, offered: list[str]) -> None:
        """Refuses a customer's choice of any other tier, and says why."""
        if tier not in offered:
            message = f"tier: {self.why_not_offered(tier)}. Choose from: {', '.join(offered)}."
            raise Refused(ErrorCode.VALIDATION_ERROR, message, "tier")

    def require_pack(self, pack: str, buyer: AccountGrant) -> Pack:
        """Refuses a pack that is not sold, or that this account could not use, and says why."""
        if pack not in self.packs:
            choice = f"Choose from: {', '.join(self.packs)}." if self.packs else "None are sold."
            raise Refused(ErrorCode.VALIDATION_ERROR, f"pack: Unknown pack. {choice}", "pack")
        refused = self.why_no_packs(buyer)
        if refused:
            raise refused
        return self.packs[pack]

    def why_no_packs(self, buyer: AccountGrant) -> Refused | None:
        if buyer.status == "suspended":
            return Refused(ErrorCode.FORBIDDEN, "This account is suspended.")
        if buyer.status in ("unpaid", "cancelled"):
            message = "Credits can only be used on a plan that is running and paid."
            return Refused(ErrorCode.SUBSCRIPTION_INACTIVE, message)
        if not can_use_credits(buyer.limits):
            message = "Credits pay for use past a monthly quota, and your plan has none."
            return Refused(ErrorCode.FORBIDDEN, message)
        return None

    @property
    def has_credits(self) -> bool:
        """Whether customers meet credits without an operator's giving them any."""
        prepaid = any(tier.monthly_calls == 0 and not tier.overage for tier in self.tiers.values())
        return bool(self.packs or prepaid or (self.signup and self.signup.credits))

    @property
    def sells_by_use(self) -> bool:
        metered = any(rule.is_metered for rule in self.routes)
        return self.has_credits or metered or "usage" in self.model_fields_set
