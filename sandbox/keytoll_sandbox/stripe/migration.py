"""Gives the objects in an older data folder the fields that were added since."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import phases

_FORMAT = 1


def migrate(account: Account) -> None:
    store = account.store
    with store.transaction():
        if store.db.execute("PRAGMA user_version").fetchone()[0] >= _FORMAT:
            return
        # In this order, because a schedule's phases are completed from its subscription.
        for kind, complete in (
            ("customer", _customer),
            ("invoiceitem", _invoice_item),
            ("invoice", _invoice),
            ("subscription", _subscription),
            ("subscription_schedule", _schedule),
            ("checkout.session", _checkout),
        ):
            # Not `account.all`, which leaves out deleted objects: invoices still name those.
            rows = store.db.execute("SELECT id FROM objects WHERE kind = ?", (kind,)).fetchall()
            for (identifier,) in rows:
                record = store.load(kind, identifier)
                assert record is not None
                complete(account, record)
                store.save(record)
        store.db.execute(f"PRAGMA user_version = {_FORMAT}")


def _customer(account: Account, customer: Json) -> None:
    customer["discount"] = None


def _invoice_item(account: Account, item: Json) -> None:
    item["tax_rates"] = []


def _invoice(account: Account, invoice: Json) -> None:
    invoice.update(
        default_tax_rates=[], total_discount_amounts=[], total_taxes=[], status_details=None
    )
    for line in invoice["_lines"]:
        details = line["parent"][line["parent"]["type"]]
        line.update(
            discountable=not details["proration"],
            discount_amounts=[],
            taxes=[],
            subscription=details["subscription"],
            _tax_rates=[],
        )


def _subscription(account: Account, subscription: Json) -> None:
    subscription.update(days_until_due=None, default_tax_rates=[], invoice_settings={})
    billed = subscription.pop("_billed")
    _items(account, subscription["_items"], billed)
    pending = subscription.get("_pending")
    if pending:
        pending["discounts"] = []
        _items(account, pending["items"], [(i["price"], i["quantity"]) for i in pending["items"]])
        subscription["pending_update"]["subscription_items"] = pending["items"]


def _items(account: Account, items: list[Json], billed: list[tuple[str, int]]) -> None:
    for item in items:
        item.update(tax_rates=[], _billed=None)
    for item, (price, quantity) in zip(items, billed, strict=False):
        amount = account.get("price", price)["unit_amount"] * quantity
        item["_billed"] = {"price": price, "quantity": quantity, "amount": amount}


def _schedule(account: Account, schedule: Json) -> None:
    identifier = schedule["subscription"] or schedule["released_subscription"]
    settings = phases.settings_of(account.get("subscription", identifier))
    schedule["default_settings"] = phases.default_settings()
    for phase in schedule["phases"]:
        items = [phases.phase_item(item) for item in phase["items"]]
        phase.update(settings, items=items, billing_cycle_anchor=None)


def _checkout(account: Account, checkout: Json) -> None:
    checkout["managed_payments"] = None
    if checkout.get("_settling"):
        invoice = account.get("invoice", checkout["invoice"])
        invoice["_processing"] = invoice["status"] == "open"
        account.save(invoice)
