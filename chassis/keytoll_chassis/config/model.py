"""The whole of keytoll.toml."""

import hashlib
import json
from typing import Self

from pydantic import model_validator

from keytoll_catalog.plans import Catalog
from keytoll_chassis.config import sections
from keytoll_chassis.errors import Refused
from keytoll_contracts.errors import ErrorCode


class Config(Catalog):
    site: sections.Site
    upstream: sections.Upstream | None = None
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
        if tier not in offered:
            message = f"tier: {self.why_not_offered(tier)}. Choose from: {', '.join(offered)}."
            raise Refused(ErrorCode.VALIDATION_ERROR, message, "tier")
