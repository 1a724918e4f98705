"""Stripe's events, and the refunds and disputes that some of them point to."""

from datetime import datetime
from typing import Final

from stripe.params import EventListParams

from keytoll_billing.stripe_api.connection import PAGE, Connection
from keytoll_billing.stripe_api.models import Reversal
from keytoll_billing.stripe_api.values import id_of, optional_id
from keytoll_contracts.billing import TakeStripeEvent
from keytoll_contracts.stripe_events import command_for

# Stripe's list of events filters by 20 types at most, and these are 20.
EVENTS: Final = (
    "charge.dispute.closed",
    "charge.dispute.created",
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
    "subscription_schedule.released",
    "subscription_schedule.updated",
)
_MONEY_IS_BACK = ("won", "warning_closed")


class Events:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._v1 = connection.v1

    async def page(self, since: datetime, after: str | None) -> tuple[list[TakeStripeEvent], bool]:
        """Newest first, and whether more follow."""
        params: EventListParams = {
            "created": {"gte": int(since.timestamp())},
            "types": list(EVENTS),
            "limit": PAGE,
        }
        if after:
            params["starting_after"] = after
        page = await self._stripe.call(lambda: self._v1.events.list_async(params))
        return [command_for(each.to_dict()) for each in page.data], page.has_more

    async def refund(self, charge_id: str) -> tuple[str | None, Reversal]:
        """Whose charge it is, and how much of it is refunded."""
        charge = await self._stripe.call(lambda: self._v1.charges.retrieve_async(charge_id))
        refund = Reversal(charge.id, "refund", charge.id, charge.amount_refunded)
        return optional_id(charge.customer), refund

    async def dispute(self, dispute_id: str) -> tuple[str | None, Reversal]:
        """Whose charge it is, and how much of it is in dispute or lost."""
        dispute = await self._stripe.call(lambda: self._v1.disputes.retrieve_async(dispute_id))
        charge_id = id_of(dispute.charge)
        customer_id, _ = await self.refund(charge_id)
        amount = 0 if dispute.status in _MONEY_IS_BACK else dispute.amount
        return customer_id, Reversal(dispute.id, "dispute", charge_id, amount)
