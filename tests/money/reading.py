"""Reading one customer's books from Stripe."""

from dataclasses import replace
from datetime import UTC, datetime

from tests.money.model.books import Books, Invoice
from tests.money.world import Unexpected

_KINDS = {
    "subscription_create": "first",
    "subscription_cycle": "renewal",
    "subscription_update": "change",
}
_ENDED = ("canceled", "incomplete_expired")


def is_overage(line):
    return "keytoll_entry" in line["metadata"]


def _time(seconds):
    return seconds and datetime.fromtimestamp(seconds, UTC)


def _is_proration(line):
    return line["parent"][line["parent"]["type"]]["proration"]


def _net(line):
    return line["amount"] - sum(each["amount"] for each in line["discount_amounts"])


def _invoice(raw, processing):
    lines = raw["lines"]["data"]
    assert not raw["lines"]["has_more"]
    fees = [line for line in lines if not is_overage(line)]
    overage = [line for line in lines if is_overage(line)]
    kind = _KINDS.get(raw["billing_reason"], "other")
    if kind == "change" and not all(map(_is_proration, fees)):
        kind = "renewal"  # it begins a new period
    return Invoice(
        id=raw["id"],
        kind=kind,
        status=raw["status"],
        subscription=raw["parent"] and raw["parent"]["subscription_details"]["subscription"],
        fee=sum(map(_net, fees)),
        overage=sum(map(_net, overage)),
        paid=raw["amount_paid"],
        from_credit=max(min(raw["total"], -(raw["starting_balance"] or 0)), 0),
        attempted=raw["attempted"],
        processing=processing,
        collecting=raw["auto_advance"],
        finalized_at=_time(raw["status_transitions"]["finalized_at"]),
        due_at=_time(raw["due_date"]),
        period_end=_time(max((line["period"]["end"] for line in fees), default=None)),
    )


async def payment_of(world, invoice_id):
    """The PaymentIntent of its latest attempt, if there was one."""
    payments = await world.listed("invoice_payments", invoice=invoice_id)
    if not payments:
        return None
    return await world.stripe("GET", f"payment_intents/{payments[-1]['payment']['payment_intent']}")


async def _is_processing(world, raw):
    if raw["status"] != "open" or raw["next_payment_attempt"]:
        return False
    payment = await payment_of(world, raw["id"])
    return payment is not None and payment["status"] == "processing"


def is_pack(invoice):
    return invoice["metadata"].get("keytoll") == "pack"


async def read_invoices(world, person):
    """Those that are not for packs, and how many for packs are unpaid. Notes the paid ones."""
    invoices, open_packs = [], 0
    for raw in await world.listed("invoices", customer=person.stripe_id):
        if not is_pack(raw):
            invoices.append(_invoice(raw, await _is_processing(world, raw)))
        elif raw["status"] == "paid":
            person.paid_packs[raw["id"]] = raw["total"]
        elif raw["status"] != "void":
            open_packs += 1
    return tuple(invoices), open_packs


async def live_subscriptions(world, customer):
    found = await world.listed("subscriptions", customer=customer)
    return [each for each in found if each["status"] not in _ENDED]


async def read_books(world, person):
    customers = await world.listed("customers", email=person.email)
    if len(customers) > 1:
        raise Unexpected(f"{len(customers)} Stripe customers")
    if person.stripe_id not in (None, *(each["id"] for each in customers)):
        left, _ = await read_invoices(world, person)
        person.earlier_invoices += tuple(replace(i, of_deleted_customer=True) for i in left)
        person.stripe_id = None
    if not customers:
        paid_packs = tuple(person.paid_packs.values())
        return Books(person.earlier_invoices, paid_packs=paid_packs, has_customer=False)
    person.stripe_id = customers[0]["id"]
    pending = await world.listed("invoiceitems", customer=person.stripe_id, pending="true")
    invoices, open_packs = await read_invoices(world, person)
    return Books(
        invoices=person.earlier_invoices + invoices,
        paid_packs=tuple(person.paid_packs.values()),
        open_packs=open_packs,
        live=tuple(each["id"] for each in await live_subscriptions(world, person.stripe_id)),
        pending_fee=sum(item["amount"] for item in pending if not is_overage(item)),
        pending_overage=sum(item["amount"] for item in pending if is_overage(item)),
        credit=-customers[0]["balance"],
    )
