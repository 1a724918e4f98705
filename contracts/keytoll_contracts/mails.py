"""Each kind of mail, and the facts that its template may show.

Sellers' templates use these names, so none of them may change.
"""

from datetime import datetime
from decimal import Decimal
from typing import ClassVar, Literal

from keytoll_contracts.access import WarningPercent
from keytoll_contracts.base import Model, Time
from keytoll_contracts.notifier import Mail

KeyActor = Literal["key", "session", "operator"]


class Facts(Model):
    TEMPLATE: ClassVar[str]
    HAS_LINK: ClassVar[bool] = False

    def to_mail(
        self,
        to: str,
        account_id: str | None = None,
        sealed_link: str | None = None,
        not_after: datetime | None = None,
    ) -> Mail:
        return Mail(
            to=to,
            template=self.TEMPLATE,
            account_id=account_id,
            facts={name: _on_the_wire(value) for name, value in self},
            sealed_link=sealed_link,
            not_after=not_after,
        )


def _on_the_wire(value: str | int | datetime | Decimal | None) -> str | int | None:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Decimal):
        return f"{value:f}"
    return value


class Checkout(Facts):
    TEMPLATE = "checkout"
    HAS_LINK = True

    tier: str


class Portal(Facts):
    TEMPLATE = "portal"
    HAS_LINK = True

    tier: str


class PaymentPending(Facts):
    TEMPLATE = "payment_pending"


class SignIn(Facts):
    TEMPLATE = "sign_in"
    HAS_LINK = True


class Welcome(Facts):
    TEMPLATE = "welcome"

    tier: str
    returning: bool = False
    has_key: bool = False
    card_signup: bool = False
    revoked_keys: int = 0


class KeyChange(Facts):
    key_prefix: str
    key_name: str | None = None
    actor: KeyActor
    client: str | None = None  # an IP address
    unproven: bool = False
    muted_until: Time | None = None


class KeyCreated(KeyChange):
    TEMPLATE = "key_created"


class KeyRotated(KeyChange):
    TEMPLATE = "key_rotated"

    new_key_prefix: str
    old_key_until: Time | None = None


class KeyRevoked(KeyChange):
    TEMPLATE = "key_revoked"


class SignupRefused(Facts):
    TEMPLATE = "signup_refused"


class PaymentFailed(Facts):
    TEMPLATE = "payment_failed"

    tier: str
    grace_until: Time | None = None
    affects_access: bool = True  # not while an assigned tier or a suspension outranks Stripe


class UpgradeFailed(Facts):
    TEMPLATE = "upgrade_failed"

    tier: str
    wanted_tier: str


class PlanChanged(Facts):
    TEMPLATE = "plan_changed"

    old_tier: str
    tier: str


class Cancelled(Facts):
    TEMPLATE = "cancelled"

    tier: str


class Quota(Facts):
    TEMPLATE = "quota"

    percent: WarningPercent
    quota: Literal["day", "month"]
    used: int
    limit: int
    overage_price: Decimal | None = None
    can_upgrade: bool = True  # the owner can buy a tier that allows more
    balance: int = 0  # of credits, which pay for what is past a monthly quota
    can_buy: bool = False  # packs are sold, and would help


class CreditsLow(Facts):
    TEMPLATE = "credits_low"

    balance: int
    has_overage: bool = False
    can_buy: bool = True


class CreditsExpiring(Facts):
    TEMPLATE = "credits_expiring"

    units: int
    expires_at: Time


class CreditsTakenBack(Facts):
    TEMPLATE = "credits_taken_back"

    units: int
    disputed: bool = False
    balance: int
    auto_top_up_ended: bool = False


class CreditsUnusable(Facts):
    TEMPLATE = "credits_unusable"

    balance: int
    tier: str | None = None  # that has no monthly quota, or None for a cancellation
    planned_for: Time | None = None  # None if it has happened


class TopUpFailed(Facts):
    TEMPLATE = "top_up_failed"

    pack: str
    reason: Literal["declined", "needs_holder", "no_card", "repriced", "withdrawn"]
    tries_left: int
    balance: int


class TopUpLimit(Facts):
    TEMPLATE = "top_up_limit"

    monthly_limit: Decimal
    balance: int


KINDS: dict[str, type[Facts]] = {
    kind.TEMPLATE: kind
    for kind in (
        Checkout,
        Portal,
        PaymentPending,
        SignIn,
        Welcome,
        KeyCreated,
        KeyRotated,
        KeyRevoked,
        SignupRefused,
        PaymentFailed,
        UpgradeFailed,
        PlanChanged,
        Cancelled,
        Quota,
        CreditsLow,
        CreditsExpiring,
        CreditsTakenBack,
        CreditsUnusable,
        TopUpFailed,
        TopUpLimit,
    )
}
