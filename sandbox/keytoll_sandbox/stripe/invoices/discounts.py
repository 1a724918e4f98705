"""Discounts: a coupon as redeemed by one customer, subscription, item or invoice."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account, new_id
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, missing_param, refuse_together
from keytoll_sandbox.stripe.invoices.currencies import to_cents
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods

_OWNERS = ("checkout_session", "invoice", "invoice_item", "subscription", "subscription_item")


def check(account: Account, entries: list[Json], customer: str) -> None:
    """Each entry names a coupon to redeem, or a discount of this customer's to keep."""
    for entry in entries:
        refuse_together({name: 1 for name in entry if entry[name]}, "coupon", "discount")
        if entry.get("discount"):
            if account.get("discount", entry["discount"], "discounts")["customer"] != customer:
                raise ApiError("The discount belongs to another customer.", param="discounts")
        elif entry.get("coupon"):
            currency = account.get("coupon", entry["coupon"], "discounts")["currency"]
            if currency and account.get("customer", customer)["currency"] not in (None, currency):
                raise ApiError("The coupon is in another currency.", param="discounts")
        else:
            raise missing_param("discounts[0][coupon]")


def redeem(account: Account, entries: list[Json] | None, customer: str, **owner: str) -> list[str]:
    """The ids of the discounts that a `discounts` parameter asks for."""
    check(account, entries or [], customer)
    return [
        entry.get("discount") or _create(account, entry["coupon"], customer, owner)
        for entry in entries or []
    ]


def in_force(account: Account, identifiers: list[str], moment: int) -> list[str]:
    found = [account.get("discount", identifier) for identifier in identifiers]
    return [
        discount["id"]
        for discount in found
        if not discount["_ended"] and (discount["end"] is None or moment < discount["end"])
    ]


def of_customer(account: Account, customer: Json, moment: int) -> list[str]:
    if not customer["discount"]:
        return []
    return in_force(account, [customer["discount"]], moment)


def of_subscription(account: Account, subscription: Json, moment: int) -> list[str]:
    """Its own, or else its customer's."""
    own = in_force(account, subscription["discounts"], moment)
    if own or subscription.get("_ignores_customer_discount"):
        return own
    return of_customer(account, account.get("customer", subscription["customer"]), moment)


def reductions(account: Account, identifier: str, amounts: list[int]) -> list[int]:
    """What a discount takes off each amount. A fixed sum is shared out in proportion."""
    coupon = account.get("discount", identifier)["_coupon"]
    if coupon["percent_off"] is not None:
        return [to_cents(each * Fraction(str(coupon["percent_off"])) / 100) for each in amounts]
    charges = [max(amount, 0) for amount in amounts]
    remaining_charges = sum(charges)
    remaining_off = min(coupon["amount_off"], remaining_charges)
    shares = []
    for charge in charges:
        share = to_cents(Fraction(remaining_off * charge, remaining_charges or 1))
        shares.append(share)
        remaining_off -= share
        remaining_charges -= charge
    return shares


def end_single_use(account: Account, invoice: Json) -> None:
    """A coupon whose duration is `once` is used up by the first invoice finalized with it."""
    on_lines = [identifier for line in invoice["_lines"] for identifier in line["discounts"]]
    for identifier in [*invoice["discounts"], *on_lines]:
        discount = account.get("discount", identifier)
        if discount["_coupon"]["duration"] == "once":
            end(account, discount)


def end(account: Account, discount: Json) -> None:
    """Takes it off whatever holds it. Invoices go on naming it."""
    if discount["_ended"]:
        return
    discount["_ended"] = True
    account.save(discount, "customer.discount.deleted")
    customer = account.get("customer", discount["customer"])
    if customer["discount"] == discount["id"]:
        customer["discount"] = None
        account.update(customer, "customer.updated")
    if discount["subscription"]:
        subscription = account.get("subscription", discount["subscription"])
        for holder in (subscription, *subscription["_items"]):
            holder["discounts"] = [each for each in holder["discounts"] if each != discount["id"]]
        account.update(subscription, "customer.subscription.updated")


def _create(account: Account, coupon_id: str, customer: str, owner: dict[str, str]) -> str:
    coupon = account.get("coupon", coupon_id, "discounts")
    coupon["times_redeemed"] += 1
    account.save(coupon)
    ends = None
    if coupon["duration"] == "repeating":
        ends = periods.shift(now(), {"interval": "month"}, coupon["duration_in_months"])
    discount: Json = {
        "id": new_id("di"),
        "object": "discount",
        "customer": customer,
        "source": {"type": "coupon", "coupon": coupon_id},
        "promotion_code": None,
        "start": now(),
        "end": ends,
        **dict.fromkeys(_OWNERS),
        **owner,
        # A copy, because deleting a coupon does not affect those who have redeemed it.
        "_coupon": dict(coupon),
        "_ended": False,
    }
    return str(account.save(discount, "customer.discount.created")["id"])
