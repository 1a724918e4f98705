"""Stripe's events, and the refunds and disputes that some of them point to."""

from datetime import datetime
from typing import Final

from stripe.params import EventListParams

from keytoll_billing.stripe_api.connection import PAGE, Connection
from keytoll_billing.stripe_api.models import Reversal
from keytoll_billing.stripe_api.values import id_of, optional_id
from keytoll_contracts.billing import TakeStripeEvent
from keytoll_contracts.stripe_events import command_for

EVENTS: Final = (
    "charge.dispute.closed",
    "charge.dispute.created",
    "charge.dispute.updated",
    "charge.refunded",
    "checkout.session.async_payment_failed",
    "checkout.session.async_payment_succeeded",
    "checkout.session.completed",
    "checkout.session.expired",
    "customer.deleted",
    "customer.subscription.created",
    "customer.subscription.deleted",
    "customer.subscription.paused",
    "customer.subscription.resumed",
    "customer.subscription.updated",
    "invoice.created",
    "invoice.marked_uncollectible",
    "invoice.paid",
    "invoice.payment_failed",
    "invoice.voided",
    "refund.failed",
    "refund.updated",
    "subscription_schedule.released",
    "subscription_schedule.updated",
)
# Stripe's list of events filters by 20 types at most. Time alone ends a checkout, and
# `customer.subscription.updated` comes with the other two.
_NOT_LISTED = (
    "checkout.session.expired",
    "customer.subscription.paused",
    "customer.subscription.resumed",
)
LISTED_EVENTS: Final = tuple(each for each in EVENTS if each not in _NOT_LISTED)
_MONEY_IS_BACK = ("won", "warning_closed")


class Events:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._v1 = connection.v1

    async def page(self, since: datetime, after: str | None) -> tuple[list[TakeStripeEvent], bool]:
        """Newest first, and whether more follow."""
        params: EventListParams = {
            "created": {"gte": int(since.timestamp())},
            "types": list(LISTED_EVENTS),
            "limit": PAGE,
        }
        if after:
            params["starting_after"] = after
        page = await self._stripe.call(lambda: self._v1.events.list_async(params))
        return [command_for(each.to_dict()) for each in page.data], page.has_more

    async def refund(self, charge_id: str) -> tuple[str | None, Reversal]:
        """Whose charge it is, and how much of it is refunded."""
        charge = await self._stripe.call(lambda: self._v1.charges.retrieve_async(charge_id))
        intent_id = optional_id(charge.payment_intent)
        refund = Reversal(charge.id, "refund", charge.id, charge.amount_refunded, intent_id)
        return optional_id(charge.customer), refund

    async def charge_of_refund(self, refund_id: str) -> str | None:
        refund = await self._stripe.call(lambda: self._v1.refunds.retrieve_async(refund_id))
        return optional_id(refund.charge)

    async def dispute(self, dispute_id: str) -> tuple[str | None, Reversal]:
        """Whose charge it is, and how much of it is in dispute or lost."""
        dispute = await self._stripe.call(lambda: self._v1.disputes.retrieve_async(dispute_id))
        charge_id = id_of(dispute.charge)
        customer_id, refund = await self.refund(charge_id)
        amount = 0 if dispute.status in _MONEY_IS_BACK else dispute.amount
        return customer_id, Reversal(dispute.id, "dispute", charge_id, amount, refund.intent_id)
