"""The stand-in as a process, and the steps that most of its tests share."""

import json
import socket
import subprocess
import sys
import time
import uuid

import httpx
import stripe

from tests.sandbox.stripe.sdk_shapes import check_shape

FAILING = "pm_card_chargeCustomerFail"
DAY = 24 * 3600
# Runs the stand-in with a wall clock that stands at the number in a file.
_WITH_SET_CLOCK = """
import pathlib, runpy, sys, time
clock = pathlib.Path(sys.argv[-1], "clock")
time.time = lambda: float(clock.read_text())
runpy.run_module("keytoll_sandbox.stripe", run_name="__main__")
"""


def eventually(condition, timeout=15):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


class ShapeCheckingClient(stripe.HTTPXClient):
    """Holds every answer that any test receives against the SDK's classes."""

    def request(self, *args, **kwargs):
        answer = super().request(*args, **kwargs)
        check_shape(json.loads(answer[0]))
        return answer


class StandIn:
    def __init__(self, data):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.data = data
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=15)
        self.v1 = self.client("sk_test_one")

    def client(self, key):
        return stripe.StripeClient(
            key,
            base_addresses={"api": self.url},
            http_client=ShapeCheckingClient(allow_sync_methods=True),
        ).v1

    def start(self, *flags, at=None):
        """With `at`, the clock stands still there until `set_clock` moves it."""
        program = ["-m", "keytoll_sandbox.stripe"]
        if at:
            self.set_clock(at)
            program = ["-c", _WITH_SET_CLOCK]
        arguments = [*flags, "--port", str(self.port), "--data", str(self.data)]
        self.process = subprocess.Popen([sys.executable, *program, *arguments])
        eventually(self._is_up, timeout=60)

    def set_clock(self, moment):
        (self.data / "clock.new").write_text(str(moment))
        (self.data / "clock.new").replace(self.data / "clock")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _is_up(self):
        assert self.process.poll() is None
        try:
            return self.http.get("/_sandbox/health").is_success
        except httpx.TransportError:
            return False

    def control(self, method, path, /, **body):
        response = self.http.request(method, f"/_sandbox/{path}", json=body or None)
        assert response.is_success, response.text
        return check_shape(response.json())

    def renew(self, subscription, **body):
        self.control("POST", f"subscriptions/{subscription.id}/renew", **{"pause": 0, **body})
        return self.fresh(subscription)

    def fresh(self, subscription):
        return self.v1.subscriptions.retrieve(subscription.id, {"expand": ["latest_invoice"]})

    def price(self, cents, product=None, interval="month", **more):
        return self.v1.prices.create(
            {
                "product": product or self.v1.products.create({"name": f"<Plan {cents}>"}).id,
                "currency": "usd",
                "unit_amount": cents,
                "recurring": {"interval": interval},
                **more,
            }
        )

    def customer(self, card="pm_card_visa"):
        params = {"email": f"{uuid.uuid4().hex}@example.com"}
        if card:
            params |= {"payment_method": card, "invoice_settings": {"default_payment_method": card}}
        return self.v1.customers.create(params)

    def subscribe(self, price, card="pm_card_visa", **more):
        params = {"customer": self.customer(card).id, "items": [{"price": price.id}], **more}
        return self.fresh(self.v1.subscriptions.create(params))

    def switch(self, subscription, price, **more):
        items = [{"id": item_of(subscription).id, "price": price.id}]
        return self.fresh(self.v1.subscriptions.update(subscription.id, {"items": items, **more}))

    def use_card(self, customer, card):
        method = self.v1.payment_methods.attach(card, {"customer": customer})
        self.v1.customers.update(
            customer, {"invoice_settings": {"default_payment_method": method.id}}
        )

    def charge(self, customer, cents, **more):
        return self.v1.invoice_items.create(
            {"customer": customer, "currency": "usd", "amount": cents, **more}
        )

    def coupon(self, **terms):
        if "amount_off" in terms:
            terms["currency"] = "usd"
        return {"coupon": self.v1.coupons.create({"duration": "forever", **terms}).id}

    def tax_rate(self, percentage, inclusive=False):
        params = {"display_name": "VAT", "percentage": percentage, "inclusive": inclusive}
        return self.v1.tax_rates.create(params).id

    def plan(self, subscription, until, following, current=None, **more):
        """A schedule that keeps the present price until `until`."""
        schedule = self.v1.subscription_schedules.create({"from_subscription": subscription.id})
        first = {
            "items": [{"price": item_of(subscription).price.id}],
            "start_date": schedule.current_phase.start_date,
            "end_date": until,
            **(current or {}),
        }
        params = {"phases": [first, following], **more}
        return self.v1.subscription_schedules.update(schedule.id, params)

    def invoices(self, subscription):
        """Oldest first."""
        return self.v1.invoices.list({"subscription": subscription.id}).data[::-1]

    def events(self, identifier):
        """The types of one object's recent events, oldest first."""
        recent = self.v1.events.list({"limit": 60}).data
        return [event.type for event in reversed(recent) if event.data.object.id == identifier]


def item_of(subscription):
    return subscription["items"].data[0]


def period_of(subscription):
    return item_of(subscription).current_period_start, item_of(subscription).current_period_end


def amounts(invoice):
    return [line.amount for line in invoice.lines.data]
