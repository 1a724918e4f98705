"""Who is calling, and what the gate may let them do."""

from datetime import date
from typing import Literal

from pydantic import Field, JsonValue

from keytoll_contracts.base import Micros, Model, Time

SubscriptionStatus = Literal["active", "past_due", "unpaid", "cancelled"]  # from best to worst
Status = Literal[SubscriptionStatus, "suspended"]
# Where a subscriber can choose another tier: in Stripe's portal and by POST /v1/account/tier,
# by that route alone, or nowhere, because the seller has set or planned something.
PlanChanges = Literal["portal", "api", "none"]
# The owner is mailed when a quota is this full.
WarningPercent = Literal[80, 100]


class Credential(Model):
    kind: Literal["key", "session"]
    digests: list[str] = Field(min_length=1, description="A key has one per pepper, newest first.")
    client: str | None = Field(None, description="The caller's address, for the audit trail.")


class Limits(Model):
    daily_calls: int | None = None
    monthly_calls: int | None = None
    rpm: int | None = None
    burst: int | None = None
    overage_micros: Micros | None = None
    concurrency: int | None = None


class KeyGrant(Model):
    key_id: str
    account_id: str
    version: int
    digests: list[str]
    revoked: bool
    valid_until: Time | None = Field(None, description="Its expiry, or the end of its grace.")
    scopes: list[str] | None = Field(None, description="Null is every scope.")
    monthly_budget: int | None = Field(None, description="The units that it may use in a month.")
    budget_id: str | None = Field(
        None, description="Whose budget it draws on, if not its own: the key that it descends from."
    )

    @property
    def restricted(self) -> bool:
        """Such a key cannot manage the account, or it could make itself one with no bounds."""
        bounds = (self.scopes, self.valid_until, self.monthly_budget)
        return any(bound is not None for bound in bounds)


class ProratedQuota(Model):
    """Replaces `monthly_calls` for one month, in which the account's tier began or changed."""

    month: date = Field(description="Its first day.")
    calls: int


class AccountGrant(Model):
    account_id: str
    version: int
    tier: str
    status: Status
    grace_until: Time | None = Field(None, description="When `past_due` stops being let in.")
    subscribed: bool = Field(description="Has a Stripe subscription that has not ended.")
    limits: Limits
    entitlements: dict[str, JsonValue]
    spend_cap_micros: Micros | None = None
    plan_changes: PlanChanges = Field("portal", description="Where another tier can be chosen.")
    prorated_quota: ProratedQuota | None = None
    plans_digest: str | None = Field(None, description="Of the plans that it was made from.")

    def limits_on(self, day: date) -> Limits:
        """`limits`, with the quota of that day's month."""
        prorated = self.prorated_quota
        if prorated and prorated.month == day.replace(day=1):
            return self.limits.model_copy(update={"monthly_calls": prorated.calls})
        return self.limits


class Totals(Model):
    """Two totals that only grow. Keep the largest seen of each; the difference is the usage."""

    counted: int
    returned: int = 0


class CreditGrant(Model):
    id: str = Field(pattern=r"^\w+$")
    units: int = Field(description="Less what refunds took back. Below zero, it takes credits.")
    expires_at: Time | None = None
    spent: dict[str, Totals] = Field({}, description="As reported so far, for each `life`.")


class AccountCredits(Model):
    """An account's credits, as the ledger has them."""

    account_id: str
    version: int = Field(description="Grows when a grant is added, or its units or expiry change.")
    grants: list[CreditGrant] = Field(description="The oldest first.")
    debt: dict[str, Totals] = Field({}, description="Run up and repaid, for each `life`.")


class Balance(Model):
    """What is left of an account's credits, exact to the last settled call."""

    account_id: str
    units: int = Field(description="Of the grants that have not expired. Below zero, a debt.")
    remaining: dict[str, int] = Field({}, description="Of each grant that has not expired, by id.")
    version: int = Field(0, description="Of the credits that it was worked out from.")
    at: Time


class Grants(Model):
    """Versioned copies for the gate. An older version never replaces a newer one."""

    keys: list[KeyGrant] = []
    accounts: list[AccountGrant] = []
    credits: list[AccountCredits] = []


class ReplyWithGrants(Model):
    """The reply to a change. The gateway writes its grants to Redis before it answers."""

    grants: Grants


class Usage(Model):
    """An account's calls on one UTC day, and in that day's month."""

    account_id: str
    day: date
    day_calls: int = 0
    month_calls: int = 0
    quota_calls: int = Field(0, description="Made under a monthly quota, overage included.")
    overage_calls: int = 0
    overage_micros: Micros = 0
    credit_units: int = Field(0, description="Taken from the balance of credits, even below zero.")
    budgets_used: dict[str, int] = Field({}, description="In the month, by a key's budget id.")

    @property
    def quota_used(self) -> int:
        """A call that is paid as overage uses no quota."""
        return self.quota_calls - self.overage_calls
