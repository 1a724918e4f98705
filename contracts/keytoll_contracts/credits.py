"""Prepaid credits. Billing charges for them, accounts keeps the ledger, and the gate spends."""

from typing import Literal

from pydantic import Field

from keytoll_contracts.access import Credential, ReplyWithGrants
from keytoll_contracts.base import Command, Event, Micros, Model, Request, Sealed, Time

Source = Literal["purchase", "auto_top_up", "signup", "operator"]
TopUpFailure = Literal["declined", "needs_holder", "no_card", "not_charged"]
_ID = r"^\w{1,100}$"


class Purchase(Model):
    """A pack that has been paid for, and what it is worth now."""

    id: str = Field(pattern=_ID, description="Its grant's too. An automatic one has its attempt's.")
    account_id: str
    version: int = Field(description="Grows with each change. An older one changes nothing.")
    pack: str
    automatic: bool = False
    price_micros: Micros = Field(description="The pack's price, before tax.")
    units: int = Field(ge=0, description="As sold.")
    refunded_units: int = Field(0, ge=0, description="The share that refunds have taken back.")
    disputed_units: int = Field(0, ge=0, description="The share in disputes that are not won.")
    paid_at: Time
    expires_at: Time | None = None
    invoice_id: str | None = None

    @property
    def units_kept(self) -> int:
        return max(0, self.units - self.refunded_units - self.disputed_units)


class PurchaseChanged(Event):
    """A pack was paid for, or a refund or a dispute has changed what it is worth."""

    TYPE = "billing.purchase_changed.v1"
    purchase: Purchase


class AppliedPurchase(ReplyWithGrants):
    account_id: str
    purchase_id: str


class ApplyPurchase(Request[AppliedPurchase]):
    """Do now what `billing.purchase_changed` would. Refused with `not_found` if erased."""

    TYPE = "accounts.apply_purchase.v1"
    purchase: Purchase


class BuyPack(Request[AppliedPurchase]):
    """Charge the caller's card on file for a pack."""

    TYPE = "billing.buy_pack.v1"
    SLOW = True
    credential: Credential
    pack: str


class PackCheckout(Model):
    sealed_url: Sealed


class OpenPackCheckout(Request[PackCheckout]):
    """Make a page on which the caller can pay for a pack."""

    TYPE = "billing.open_pack_checkout.v1"
    SLOW = True
    credential: Credential
    pack: str


class ChargeTopUp(Command):
    """Charge the card on file, once for this attempt.

    It ends in `billing.purchase_changed` with the attempt's id, or in `billing.top_up_failed`.
    """

    TYPE = "billing.charge_top_up.v1"
    account_id: str
    attempt_id: str = Field(pattern=_ID)
    pack: str
    price_micros: Micros = Field(description="What was counted against the monthly limit.")


class TopUpFailed(Event):
    """An automatic top-up took no money, and never will."""

    TYPE = "billing.top_up_failed.v1"
    account_id: str
    attempt_id: str
    reason: TopUpFailure = Field(description="`not_charged` is no fault of the customer's card.")


class AutoTopUp(Model):
    below: int = Field(description="A balance under this many units buys the pack.")
    pack: str
    monthly_limit_micros: Micros = Field(description="The most that it buys in a calendar month.")


class AutoTopUpState(AutoTopUp):
    month_micros: Micros = Field(0, description="Bought this month, or being bought.")
    failures: int = Field(0, description="In a row.")


class ChangedAutoTopUp(Model):
    auto_top_up: AutoTopUpState | None = None


class SetAutoTopUp(Request[ChangedAutoTopUp]):
    """Turn the caller's automatic top-up on, change it, or with null turn it off."""

    TYPE = "accounts.set_auto_top_up.v1"
    credential: Credential
    auto_top_up: AutoTopUp | None


class GrantView(Model):
    id: str
    source: Source
    pack: str | None = None
    units: int = Field(description="As granted. Below zero, an operator took credits.")
    taken_back: int = Field(0, description="By refunds and disputes.")
    remaining: int = Field(description="By the durable totals, which are about a second behind.")
    created_at: Time
    expires_at: Time | None = None


class CreditsView(Model):
    balance: int = Field(0, description="By the durable totals, which are about a second behind.")
    grants: list[GrantView] = Field([], description="Newest first.")
    next: str | None = None
    auto_top_up: AutoTopUpState | None = None


class FoundCredits(ReplyWithGrants):
    account_id: str
    credits: CreditsView


class ReadCredits(Request[FoundCredits]):
    """One page of the caller's ledger, with its present state for the gate."""

    TYPE = "accounts.read_credits.v1"
    credential: Credential
    limit: int = Field(100, ge=1, le=500)
    after: str | None = None


class GrantedCredits(ReplyWithGrants):
    account_id: str
    email: str
    grant: GrantView
    balance: int = Field(description="By the durable totals, which are about a second behind.")
    usable: bool = Field(description="False while the account's tier has no monthly quota.")


class GrantCredits(Request[GrantedCredits]):
    """An operator gives credits or, with a negative number, takes them."""

    TYPE = "accounts.grant_credits.v1"
    account: str = Field(description="An id or an address.")
    units: int
    reason: str | None = None
