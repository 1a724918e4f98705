"""What billing handles and publishes."""

from typing import Literal

from pydantic import Field

from keytoll_contracts.access import Credential, Grants, ReplyWithGrants
from keytoll_contracts.base import Command, Done, Event, Micros, Model, Request, Sealed, Time
from keytoll_contracts.keys import IssuedKey
from keytoll_contracts.subscription import Subscription


class SubscriptionChanged(Event):
    """What Stripe says of a customer has changed. First sent once a first invoice has settled."""

    TYPE = "billing.subscription_changed.v1"
    account_id: str
    email: str
    subscription: Subscription


class EmailedCheckout(Model):
    session_id: str
    sent_at: Time


class EmailCheckout(Request[EmailedCheckout]):
    """Mail an address its way to pay: Checkout, or sign-in and then the portal."""

    TYPE = "billing.email_checkout.v1"
    SLOW = True
    email: str
    tier: str
    name: str | None = None


class OpenedCheckout(Model):
    session_id: str
    sealed_url: Sealed
    flow: Literal["new", "reactivation", "active"]


class OpenCheckout(Request[OpenedCheckout]):
    """Give the owner of `email` a way to pay, with no mail."""

    TYPE = "billing.open_checkout.v1"
    SLOW = True
    credential: Credential
    email: str
    tier: str


class CheckoutProgress(Model):
    status: Literal["pending", "expired", "completed"]


class PollCheckout(Request[CheckoutProgress]):
    """Tell how far one checkout has come."""

    TYPE = "billing.poll_checkout.v1"
    session_id: str


class PortalLink(Model):
    sealed_url: Sealed


class OpenPortal(Request[PortalLink]):
    """Make a link to the caller's Stripe billing portal."""

    TYPE = "billing.open_portal.v1"
    SLOW = True
    credential: Credential
    return_url: str


class CardSetup(Model):
    setup_intent_id: str
    sealed_client_secret: Sealed


class StartCardSetup(Request[CardSetup]):
    """Make the SetupIntent that a browser confirms before it signs up."""

    TYPE = "billing.start_card_setup.v1"
    SLOW = True


class SignUpWithCard(Request[IssuedKey]):
    """Verify a card, subscribe to the signup tier, and issue a first key."""

    TYPE = "billing.sign_up_with_card.v1"
    SLOW = True
    email: str
    client: str
    payment_method_id: str | None = None
    setup_intent_id: str | None = None
    sealed_turnstile_token: Sealed | None = None


class TierChange(ReplyWithGrants):
    tier: str
    outcome: Literal["changed", "scheduled", "restarted", "unchanged"]
    effective_at: Time
    grants: Grants = Grants()


class ChangeTier(Request[TierChange]):
    """Change the caller's plan, or restart it, on the card on file."""

    TYPE = "billing.change_tier.v1"
    SLOW = True
    credential: Credential
    tier: str


class FreeRenewal(Model):
    subscription_id: str
    period_end: Time | None = Field(None, description="The new period's, if the event tells it.")


class TakeStripeEvent(Command):
    """Look at what a signed Stripe event points to. Only its ids are taken."""

    TYPE = "billing.take_stripe_event.v1"
    event_id: str
    event_type: str
    object_id: str | None = None
    customer_id: str | None = Field(None, description="Stripe's id of the customer.")
    free_renewal: FreeRenewal | None = Field(
        None, description="The event only tells that a subscription renewed for nothing."
    )


class ReviewCustomer(Command):
    """Decide again: an operator has changed the account, or its owner has disowned a signup."""

    TYPE = "billing.review_customer.v1"
    LANE = "upkeep"
    account_id: str


class Forgotten(Model):
    forgotten: bool = Field(description="False if they have paid, or may yet.")


class ForgetUnpaid(Request[Forgotten]):
    """Delete the records and the Stripe customer of someone who never paid."""

    TYPE = "billing.forget_unpaid.v1"
    LANE = "upkeep"
    SLOW = True
    account_id: str


class CatchUpUsage(Request[Done]):
    """Answer once the usage that was queued before this request is stored."""

    TYPE = "billing.catch_up_usage.v1"
    LANE = "usage"


class Settlement(Model):
    account_id: str
    outcome: Literal["invoiced", "carried", "unbillable", "failed"] = Field(
        description="`carried` is too small to charge; `unbillable` has no Stripe customer to bill."
    )
    micros: Micros
    invoice_id: str | None = None
    reason: str | None = None


class SettledPage(Model):
    currency: str
    settlements: list[Settlement]
    next: str | None = None


class SettleOverage(Request[SettledPage]):
    """Invoice the overage that is owed now, for one page of accounts."""

    TYPE = "billing.settle_overage.v1"
    SLOW = True
    after: str | None = None


class Finding(Model):
    stripe_customer_id: str
    account_id: str | None = None
    detail: str


class ReconciledPage(Model):
    checked: int = Field(description="How many of Stripe's subscriptions were compared.")
    repaired: list[Finding]
    problems: list[Finding] = Field(description="What only an operator can put right.")
    next: str | None = None


class Reconcile(Request[ReconciledPage]):
    """Do one page of comparing Stripe, billing and accounts, and repair what differs."""

    TYPE = "billing.reconcile.v1"
    SLOW = True
    after: str | None = None
