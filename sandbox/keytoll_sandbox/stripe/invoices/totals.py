"""What an invoice adds up to: its lines, less their discounts and its own, plus tax."""

from collections import Counter

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.invoices import discounts, taxes
from keytoll_sandbox.stripe.store import Json


def add_up(account: Account, invoice: Json) -> Json:
    lines = invoice["_lines"]
    apply_discounts(account, lines, invoice["discounts"])
    for line in lines:
        rates = line["_tax_rates"] or invoice["default_tax_rates"]
        line["taxes"] = taxes.taxes_on(account, net_amount(line), rates)
    all_taxes = [tax for line in lines for tax in line["taxes"]]
    included = sum(tax["amount"] for tax in all_taxes if tax["tax_behavior"] == "inclusive")
    added = sum(tax["amount"] for tax in all_taxes if tax["tax_behavior"] == "exclusive")
    taken_off: Counter[str] = Counter()
    for line in lines:
        for entry in line["discount_amounts"]:
            taken_off[entry["discount"]] += entry["amount"]
    net = sum(net_amount(line) for line in lines)
    subtotal = net + sum(taken_off[identifier] for identifier in invoice["discounts"])
    customer = account.store.load("customer", invoice["customer"])
    assert customer is not None
    due = max(net + added + customer["balance"], 0)
    invoice.update(
        subtotal=subtotal,
        subtotal_excluding_tax=subtotal - included,
        total=net + added,
        total_excluding_tax=net - included,
        total_discount_amounts=[
            {"discount": identifier, "amount": amount} for identifier, amount in taken_off.items()
        ],
        total_taxes=_by_rate(all_taxes),
        starting_balance=customer["balance"],
        amount_due=due,
        amount_remaining=due,
    )
    return invoice


def apply_discounts(account: Account, lines: list[Json], shared: list[str]) -> None:
    """Sets each line's `discount_amounts`: first its own discounts, then the shared ones."""
    for line in lines:
        line["discount_amounts"] = []
    discountable = [line for line in lines if line["discountable"]]
    for line in discountable:
        for identifier in line["discounts"]:
            _apply(account, identifier, [line])
    for identifier in shared:
        _apply(account, identifier, discountable)


def net_amount(line: Json) -> int:
    return int(line["amount"] - sum(entry["amount"] for entry in line["discount_amounts"]))


def _apply(account: Account, discount: str, lines: list[Json]) -> None:
    amounts = discounts.reductions(account, discount, [net_amount(line) for line in lines])
    for line, amount in zip(lines, amounts, strict=True):
        line["discount_amounts"].append({"discount": discount, "amount": amount})


def _by_rate(all_taxes: list[Json]) -> list[Json]:
    sums: dict[str, Json] = {}
    for tax in all_taxes:
        empty = tax | {"amount": 0, "taxable_amount": 0}
        total = sums.setdefault(tax["tax_rate_details"]["tax_rate"], empty)
        total["amount"] += tax["amount"]
        total["taxable_amount"] += tax["taxable_amount"]
    return list(sums.values())
