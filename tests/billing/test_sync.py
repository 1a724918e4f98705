"""`keytoll stripe sync`."""

import json
import subprocess
import sys

import httpx
import pytest
import stripe

from tests.billing.subscribers import gates_tier, invoices, on_tier, price_of, renew, stored
from tests.customers import paid_by_checkout
from tests.stack import KEYTOLL, config_text, outside_environment
from tests.waiting import free_port, wait_for


@pytest.fixture
def empty_stripe(stack, tmp_path):
    port = free_port()
    command = [sys.executable, "-m", "keytoll_sandbox.stripe", "--port", str(port)]
    process = subprocess.Popen([*command, "--data", tmp_path / "stripe"])
    url = f"http://127.0.0.1:{port}"
    client = stripe.StripeClient("sk_test_empty", base_addresses={"api": url}).v1

    def serves():
        try:
            return client.products.list() is not None
        except stripe.APIConnectionError:
            return False

    try:
        wait_for(serves)
        yield url, client
    finally:
        process.terminate()
        process.wait(20)


def sync(tmp_path, url, config, *flags, key="sk_test_empty"):
    (tmp_path / "keytoll.toml").write_text(config)
    variables = {"KEYTOLL_STRIPE_SECRET_KEY": key, "KEYTOLL_STRIPE_API_URL": url}
    return subprocess.run(
        [*KEYTOLL, "stripe", "sync", *flags],
        env=outside_environment() | variables,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )


def test_a_dry_run_a_run_a_rerun_and_a_repair(tmp_path, empty_stripe):
    url, client = empty_stripe

    def run(*flags):
        done = sync(tmp_path, url, config_text(), "--json", *flags)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    planned = run("--dry-run")
    assert (client.products.list().data, planned["webhook_secret"]) == ([], None)
    assert client.checkout.sessions.list().data == []

    made = run()
    assert made["changes"] == planned["changes"]
    assert made["webhook_secret"].startswith("whsec_")
    trials = [(each.mode, each.status, each.customer) for each in client.checkout.sessions.list()]
    assert sorted(trials) == [("payment", "expired", None), ("subscription", "expired", None)]
    (price,) = client.prices.list({"lookup_keys": ["keytoll_growth"]}).data
    assert (price.unit_amount, price.recurring.interval) == (24900, "month")
    (endpoint,) = client.webhook_endpoints.list().data
    assert endpoint.url == "http://127.0.0.1:8000/webhooks/stripe"
    assert endpoint.api_version == stripe.api_version
    expand = {"expand": ["data.features.subscription_update.products"]}
    (portal,) = client.billing_portal.configurations.list(expand).data
    offered = {each.product for each in portal.features.subscription_update.products}
    assert "keytoll_free" in offered and "keytoll_enterprise" not in offered

    assert run() == {"changes": [], "webhook_secret": None}

    client.webhook_endpoints.update(endpoint.id, {"enabled_events": ["invoice.paid"]})
    client.products.update("keytoll_pro", {"name": "Renamed"})
    assert len(run()["changes"]) == 2
    assert client.webhook_endpoints.retrieve(endpoint.id).enabled_events == endpoint.enabled_events
    assert client.products.retrieve("keytoll_pro").name == "Example API Pro"


def test_an_account_that_would_refuse_buyers_stops_it_in_stripes_words(tmp_path, empty_stripe):
    url, client = empty_stripe
    fault = {"status": 400, "method": "POST", "path": "/v1/checkout/sessions"}
    httpx.put(f"{url}/_sandbox/fault", json=fault).raise_for_status()
    done = sync(tmp_path, url, config_text())
    assert done.returncode != 0
    assert "Stripe refused: The sandbox was told to fail this call." in done.stderr
    assert "Traceback" not in done.stderr
    # Its secret is shown only once, by the run that makes it.
    assert client.webhook_endpoints.list().data == []


def test_a_wrong_key_is_named_and_not_shown(stack, tmp_path):
    done = sync(tmp_path, stack.info["stripe"], config_text(), key="not_a_stripe_key")
    assert done.returncode != 0
    assert "KEYTOLL_STRIPE_SECRET_KEY" in done.stderr
    assert "not_a_stripe_key" not in done.stderr and "Traceback" not in done.stderr


def test_a_changed_price_leaves_subscribers_on_theirs_and_in_their_tier(stack, tmp_path):
    customer, old_price = on_tier(stack, "agency"), price_of(stack, "agency")
    dearer = config_text().replace('price = "399"', 'price = "450"')
    try:
        done = sync(tmp_path, stack.info["stripe"], dearer, "--no-webhook")
        assert "450.00 USD" in done.stdout
        assert price_of(stack, "agency") != old_price
        period_end = stored(customer)["subscription"]["period_end"]
        renew(customer)
        wait_for(lambda: stored(customer)["subscription"]["period_end"] > period_end)
        assert (invoices(customer)[0].amount_paid, gates_tier(customer)) == (39900, "agency")
        # The gateway's file still says 399, and the page says what is paid.
        newcomer = paid_by_checkout(stack, "agency")
        assert "$450 a month" in newcomer.browser.get("/dashboard/billing").text
    finally:
        stack.cli("stripe", "sync")
