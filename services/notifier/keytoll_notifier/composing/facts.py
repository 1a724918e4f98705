"""Each kind of mail, and the facts that its template may show."""

from decimal import Decimal
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, model_validator

from keytoll_notifier.composing.wording import one_line

Line = Annotated[str, AfterValidator(one_line)]


class Facts(BaseModel):
    HAS_LINK: ClassVar[bool] = False


class SignIn(Facts):
    HAS_LINK = True


class TierLink(Facts):
    HAS_LINK = True

    tier: Line


class Welcome(Facts):
    tier: Line
    returning: bool = False
    has_key: bool = False
    card_signup: bool = False
    revoked_keys: int = 0


class KeyChange(Facts):
    key_prefix: Line
    key_name: Line | None = None
    actor: Literal["key", "session", "operator"]
    client: Line | None = None
    unproven: bool = False
    muted_until: AwareDatetime | None = None

    @model_validator(mode="after")
    def _no_words_of_a_stranger(self) -> Self:
        # Here and not in the template, so that it holds for a seller's template too.
        if self.unproven:
            self.key_name = None
        return self


class KeyRotated(KeyChange):
    new_key_prefix: Line
    old_key_until: AwareDatetime | None = None


class PaymentFailed(Facts):
    tier: Line
    grace_until: AwareDatetime | None = None
    affects_access: bool = True  # not while an assigned tier or a suspension outranks Stripe


class PlanChanged(Facts):
    old_tier: Line
    tier: Line


class Cancelled(Facts):
    tier: Line


class Quota(Facts):
    percent: Literal[80, 100]
    quota: Literal["day", "month"]
    used: int
    limit: int
    overage_price: Decimal | None = None


KINDS: dict[str, type[Facts]] = {
    "checkout": TierLink,
    "portal": TierLink,
    "payment_pending": Facts,
    "sign_in": SignIn,
    "welcome": Welcome,
    "key_created": KeyChange,
    "key_rotated": KeyRotated,
    "key_revoked": KeyChange,
    "signup_refused": Facts,
    "payment_failed": PaymentFailed,
    "plan_changed": PlanChanged,
    "cancelled": Cancelled,
    "quota": Quota,
}
