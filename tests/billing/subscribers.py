"""What happens to a subscriber in Stripe, and the ways to see what became of it."""

import json
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

import httpx
import stripe

from keytoll_contracts.billing import CatchUpUsage, Reconcile, SettleOverage
from keytoll_contracts.gateway import AccountTallies, Tally, UsageCounted
from keytoll_contracts.operator_notices import ListOperatorNotices, MarkNoticeDone
from tests.customers import signed_up_by_card
from tests.dead_letters import dead_letters, errors_of
from tests.waiting import wait_for

GOOD_CARD = "4242424242424242"
FAILS_WHEN_CHARGED = "4000000000000341"


def on_tier(stack, tier):
    """The quickest way to a paying customer with a key."""
    customer = signed_up_by_card(stack)
    assert change_tier(customer, tier)["status"] == "changed"
    return customer


def change_tier(customer, tier):
    answer = customer.api.post("/v1/account/tier", json={"tier": tier})
    assert answer.status_code == 200, answer.text
    return answer.json()


def standing(customer):
    me = customer.api.get("/auth/me").json()
    return me["tier"], me["status"]


def wait_standing(customer, tier, status):
    def reached():
        assert standing(customer) == (tier, status)
        return True

    wait_for(reached)


def call(customer):
    return customer.api.get("/v1/echo")


def use(customer, calls):
    assert [call(customer).status_code for _ in range(calls)] == [200] * calls


def gates_tier(customer):
    """The tier that the seller's API is told, or the status of the refusal."""
    answer = call(customer)
    if answer.status_code != 200:
        return answer.status_code
    return {k.lower(): v for k, v in answer.json()["headers"].items()}["x-keytoll-tier"]


def at_once(work, arguments):
    arguments = list(arguments)
    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(work, arguments))


def control(stack, path, **body):
    answer = stack.http.post(f"{stack.info['stripe']}/_sandbox/{path}", json=body)
    assert answer.status_code == 200, answer.text
    return answer.json()


def renew(customer, paid=True, pause=0):
    path = f"subscriptions/{customer.subscriptions[0].id}/renew"
    return control(customer.stack, path, paid=paid, pause=pause)


def start_renewal(customer):
    """The id of a renewal invoice, which stays a draft until `finish_renewal`."""
    stack = customer.stack
    url = f"{stack.info['stripe']}/_sandbox/subscriptions/{customer.subscriptions[0].id}/renew"
    with suppress(httpx.ReadTimeout):  # the answer would come only after the pause
        stack.http.post(url, json={"pause": 60}, timeout=httpx.Timeout(5, read=0.05))
    return wait_for(lambda: invoices(customer, status="draft"), what="a draft")[0].id


def finish_renewal(customer, invoice_id):
    return customer.stack.stripe.invoices.pay(invoice_id)


def cancel_now(customer):
    customer.stack.stripe.subscriptions.cancel(customer.subscriptions[0].id)


def in_portal(customer, **form):
    url = customer.api.post("/v1/account/portal").json()["url"]
    answer = customer.stack.http.post(url, data=form)
    assert answer.status_code == 303, answer.text


def price_of(stack, tier):
    (price,) = stack.stripe.prices.list({"lookup_keys": [f"keytoll_{tier}"]}).data
    return price.id


def other_products_price(stack):
    product = {"name": "Consulting"}
    terms = {"currency": "usd", "unit_amount": 0, "recurring": {"interval": "month"}}
    return stack.stripe.prices.create({**terms, "product_data": product}).id


def invoices(customer, **filters):
    query = {"customer": customer.stripe_id, "limit": 100, **filters}
    return customer.stack.stripe.invoices.list(query).data


def overage_items(customer):
    """Oldest first."""
    query = {"customer": customer.stripe_id, "limit": 100}
    items = customer.stack.stripe.invoice_items.list(query).data
    return [item for item in reversed(items) if "keytoll_entry" in item.metadata]


def billed(customer):
    return [item.amount for item in overage_items(customer)]


def stored(customer):
    return customer.stack.mongo.keytoll_billing.customers.find_one({"email": customer.email})


def _pages(stack, kind):
    pages = [stack.ask(kind())]
    while pages[-1].next:
        pages.append(stack.ask(kind(after=pages[-1].next)))
    return pages


def settle(customer):
    """What a settlement of all accounts says of this one."""
    found = [each for page in _pages(customer.stack, SettleOverage) for each in page.settlements]
    return next((each for each in found if each.account_id == customer.id), None)


def reconcile(stack):
    pages = _pages(stack, Reconcile)
    repaired = [finding for page in pages for finding in page.repaired]
    return repaired, [finding for page in pages for finding in page.problems]


def notices(stack, account_id=None):
    """The open ones."""
    return stack.ask(ListOperatorNotices(account_id=account_id, limit=500)).notices


def notice_kinds(customer):
    return sorted(notice.kind for notice in notices(customer.stack, customer.id))


def wait_notice(customer, kind):
    def found():
        return [each for each in notices(customer.stack, customer.id) if each.kind == kind]

    return wait_for(found, what=f"a notice of {kind}")[0]


def mark_done(stack, notice):
    return stack.ask(MarkNoticeDone(notice_id=notice.id, operator="a test"))


def in_stripe(customer, **changes):
    """What a seller does to the newest subscription in Stripe's dashboard."""
    return customer.stack.stripe.subscriptions.update(customer.subscriptions[0].id, changes)


def item_of(customer):
    return customer.subscriptions[0]["items"].data[0]


def hand_made_price(stack, amount=7700, interval="month"):
    terms = {"currency": "usd", "unit_amount": amount, "recurring": {"interval": interval}}
    return stack.stripe.prices.create({**terms, "product_data": {"name": "By hand"}}).id


def ask_for(customer, tier):
    return customer.stack.client(customer.key).post("/v1/account/tier", json={"tier": tier})


def wait_stored(customer, **expected):
    def reached():
        subscription = stored(customer)["subscription"]
        assert {name: subscription[name] for name in expected} == expected
        return True

    wait_for(reached)


def usage(customer, counted, day=None, returned=0, life="earlier"):
    """Calls at 4 cents, as the gate reports them."""
    day = day or datetime.now(UTC).date()
    tally = Tally(
        life=life, day=day, kind="overage", price_micros=40_000, counted=counted, returned=returned
    )
    return UsageCounted(accounts=[AccountTallies(account_id=customer.id, tallies=[tally])])


def report(customer, *counts, **details):
    customer.stack.on_bus(lambda bus: bus.send(usage(customer, *counts, **details)))
    customer.stack.ask(CatchUpUsage())


def stripe_calls(stack, after=0):
    return stack.http.get(f"{stack.info['stripe']}/_sandbox/requests?after={after}").json()


def last_call(stack):
    return stripe_calls(stack)[-1]["n"]


def event(kind, subject):
    return {"id": f"evt_{secrets.token_hex(12)}", "type": kind, "data": {"object": subject}}


def deliver(stack, body):
    text, secret = json.dumps(body), stack.info["env"]["KEYTOLL_STRIPE_WEBHOOK_SECRET"]
    signature = stripe.WebhookSignature.generate_signature_header(text, secret, int(time.time()))
    answer = stack.client().post(
        "/webhooks/stripe", content=text, headers={"Stripe-Signature": signature}
    )
    assert answer.status_code == 200, answer.text


def events_of(stack, stripe_id):
    """The latest that Stripe made about one customer, oldest first."""
    headers = {"Authorization": f"Bearer {stack.info['env']['KEYTOLL_STRIPE_SECRET_KEY']}"}
    made = stack.http.get(f"{stack.info['stripe']}/v1/events?limit=40", headers=headers).json()[
        "data"
    ]
    return [each for each in reversed(made) if each["data"]["object"].get("customer") == stripe_id]


def wait_handled(stack, body):
    query = {"_id": body["id"], "handled": True}
    wait_for(lambda: stack.mongo.keytoll_billing.stripe_events.find_one(query), what="the event")


def take_dead_letters(stack, about):
    """Removes billing's dead letters that mention `about`, and gives each one's last error."""
    letters = [x for x in dead_letters(stack, about) if x["queue"] == "keytoll.billing.inbox"]
    stack.mongo.keytoll_ops.dead_letters.delete_many({"_id": {"$in": [x["_id"] for x in letters]}})
    return [errors_of(letter)[-1] for letter in letters]
