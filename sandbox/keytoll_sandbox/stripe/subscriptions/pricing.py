"""What a subscription's items cost: for a period, and for the part of one that is left."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.invoices import discounts, items, totals
from keytoll_sandbox.stripe.invoices.currencies import to_cents
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import terms


def list_amount(account: Account, item: Json) -> int:
    return int(account.get("price", item["price"])["unit_amount"] * item["quantity"])


def charge_period(
    account: Account, invoice: Json, subscription: Json, span: tuple[int, int], share: Fraction
) -> None:
    """Adds a line for each item. A share of 0 is a trial, and one under 1 is a proration."""
    rates = _rates(account, subscription, span[0])
    prorated = 0 < share < 1
    for item in subscription["_items"]:
        price = account.get("price", item["price"])
        name = account.get("product", price["product"])["name"]
        own_discounts = discounts.in_force(account, item["discounts"], span[0])
        details = {
            "invoice_item": None,
            "proration": prorated,
            "subscription": subscription["id"],
            "subscription_item": item["id"],
        }
        fields = {
            "amount": list_amount(account, item),
            "currency": price["currency"],
            "description": f"{item['quantity']} x {name}",
            "discountable": not prorated,
            "discounts": own_discounts,
            "invoice": invoice["id"],
            "metadata": dict(subscription["metadata"]),
            "period": {"start": span[0], "end": span[1]},
            "pricing": items.pricing(price),
            "quantity": item["quantity"],
            "quantity_decimal": str(item["quantity"]),
            "_tax_rates": item["tax_rates"],
        }
        item["_billed"] = rates[item["id"]]
        if prorated:
            fields["amount"] = to_cents(item["_billed"]["amount"] * share)
        if not share:
            fields.update(amount=0, description=f"Free trial for {name}")
            item["_billed"] = None
        invoice["_lines"].append(items.new_line("subscription_item_details", details, fields))


def credit_unused_time(
    account: Account, subscription: Json, credited: list[Json], moment: int
) -> None:
    """Flexible mode credits what was billed. Classic credits the current price, billed or not."""
    share = terms.share_left(account, subscription, moment)
    rates = _rates(account, subscription, moment)
    for item in credited:
        rate = rates[item["id"]]
        if subscription["billing_mode"]["type"] == "flexible":
            rate = item["_billed"]
        if rate:
            _add_proration(account, subscription, item, rate, -share, moment)


def prorate(account: Account, subscription: Json, updated: Json, moment: int) -> None:
    """Makes pending items for the subscription items whose price or quantity `updated` changes."""
    before, after = subscription["_items"], updated["_items"]
    credit_unused_time(account, subscription, changed(before, after), moment)
    share = terms.share_left(account, subscription, moment)
    rates = _rates(account, updated, moment)
    for item in changed(after, before):
        item["_billed"] = rates[item["id"]]
        _add_proration(account, subscription, item, item["_billed"], share, moment)


def changed(some: list[Json], others: list[Json]) -> list[Json]:
    """Those of `some` that are not among `others` with the same price and quantity."""
    unchanged = [(item["id"], item["price"], item["quantity"]) for item in others]
    return [item for item in some if (item["id"], item["price"], item["quantity"]) not in unchanged]


def _rates(account: Account, subscription: Json, moment: int) -> dict[str, Json]:
    """Each item's amount for a whole period, after discounts. Prorations are shares of it."""
    lines = [
        {
            "amount": list_amount(account, item),
            "discountable": True,
            "discounts": discounts.in_force(account, item["discounts"], moment),
        }
        for item in subscription["_items"]
    ]
    totals.apply_discounts(account, lines, discounts.of_subscription(account, subscription, moment))
    return {
        item["id"]: {
            "price": item["price"],
            "quantity": item["quantity"],
            "amount": totals.net_amount(line),
        }
        for item, line in zip(subscription["_items"], lines, strict=True)
    }


def _add_proration(
    account: Account, subscription: Json, item: Json, rate: Json, share: Fraction, moment: int
) -> None:
    """A negative share makes a credit."""
    amount = to_cents(rate["amount"] * share)
    if not amount:
        return
    price = account.get("price", rate["price"])
    name = account.get("product", price["product"])["name"]
    pending = items.new_item(
        subscription["customer"], price["currency"], amount, subscription["id"]
    )
    pending["parent"]["subscription_details"]["subscription_item"] = item["id"]
    pending.update(
        description=f"{'Remaining' if amount > 0 else 'Unused'} time on {name}",
        discountable=False,
        period={"start": moment, "end": terms.period(subscription)[1]},
        pricing=items.pricing(price),
        proration=True,
        quantity=rate["quantity"],
        quantity_decimal=str(rate["quantity"]),
        tax_rates=item["tax_rates"],
    )
    account.save(pending, "invoiceitem.created")
