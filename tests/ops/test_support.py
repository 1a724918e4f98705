"""`keytoll accounts` and `keytoll keys revoke`."""

import json
import secrets

import bson
import pytest

from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.billing import SubscriptionChanged, TakeStripeEvent
from keytoll_contracts.gateway import AccountTallies, UsageCounted
from keytoll_contracts.support import ShowAccount
from tests.customers import (
    assert_problem,
    made_by_operator,
    new_email,
    signed_up_by_card,
    start_checkout,
)
from tests.dead_letters import dead_letters
from tests.messages import fates, publish
from tests.ops.failures import INBOX, dead_letter, notice
from tests.waiting import wait_for


def places_with(stack, text):
    return [
        f"{name}.{collection}"
        for name in ("keytoll_accounts", "keytoll_billing", "keytoll_notifier", "keytoll_ops")
        for collection in stack.mongo[name].list_collection_names()
        if any(text.encode() in bson.encode(each) for each in stack.mongo[name][collection].find())
    ]


def test_accounts_are_made_listed_and_shown(stack, keytoll):
    stem, name = f"s{secrets.token_hex(4)}", "Ann [bold]\x1b[2J"
    made = [
        keytoll.json("accounts", "create", "--email", email, "--tier", tier, "--name", name)
        for email, tier in ((f"{stem}a@example.com", "Pro"), (f"{stem}B@example.com", "free"))
    ]
    keytoll("accounts", "suspend", made[1]["account_id"])

    def listed(*options):
        found = keytoll.json("accounts", "list", "--email", stem, *options)
        return [each["account_id"] for each in found]

    first, second = (each["account_id"] for each in made)
    assert listed() == [first, second]
    assert listed("--tier", "pro") == listed("--status", "active") == [first]
    page = keytoll("accounts", "list", "--email", stem, "--limit", 1)
    assert listed("--status", "suspended") == listed("--after", page.err.split()[-1]) == [second]
    shown = keytoll("accounts", "show", f"{stem}A@Example.com").out
    assert r"Ann [bold]\x1b[2J" in shown and r"Ann [bold]\x1b[2J" in page.out
    assert "key.created" in shown and made[0]["api_key"] not in shown
    assert "no account" in keytoll("accounts", "show", new_email(), code=1).err


def test_set_makes_an_enterprise_account(stack, keytoll):
    customer = made_by_operator(stack)
    assert customer.api.get("/v1/echo").status_code == 200
    terms = ("--tier", "enterprise", "--monthly-calls", 1)
    keytoll("accounts", "set", customer.email, *terms)
    assert [customer.api.get("/v1/echo").status_code for _ in range(2)] == [200, 429]

    changed = keytoll.json("accounts", "set", customer.email, "--overage", "0.015")
    assert (changed["tier"], changed["limits"]["overage"]) == ("enterprise", "0.015")
    assert customer.api.get("/v1/echo").status_code == 200


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ((), 2, "Say what to set"),
        (("--overage", "nan"), 2, "Write a price"),
        (("--tier", "gold"), 1, "The tiers are"),
        (("--overage", "1"), 1, "monthly_calls"),
    ],
)
def test_set_names_a_mistake(stack, keytoll, options, code, cause):
    customer = made_by_operator(stack)
    assert cause in keytoll("accounts", "set", customer.email, *options, code=code).err


def test_a_suspension_holds_as_soon_as_it_is_answered(stack, keytoll):
    customer = made_by_operator(stack)
    assert customer.api.get("/v1/echo").status_code == 200
    keytoll("accounts", "suspend", customer.email, "--reason", "Abuse")
    assert customer.api.get("/v1/echo").status_code == 403
    keytoll("accounts", "resume", customer.email)
    assert customer.api.get("/v1/echo").status_code == 200


def test_a_key_is_revoked_by_its_id_or_as_it_leaked(stack, keytoll):
    customer = made_by_operator(stack)
    other = customer.api.post("/v1/account/api-keys").json()
    clients = [customer.api, stack.client(other["api_key"])]
    assert [each.get("/v1/echo").status_code for each in clients] == [200, 200]

    leaked = keytoll("keys", "revoke", stdin=f"{customer.key}\r\n")
    assert customer.email in leaked.out and customer.key not in leaked.out
    assert [each.get("/v1/echo").status_code for each in clients] == [401, 200]
    assert not keytoll.json("keys", "revoke", other["id"])["already"]
    assert_problem(clients[1].get("/v1/echo"), 401, "authentication_required")
    wait_for(lambda: len(stack.mails(customer.email, "revoked")) == 2)
    assert "no such key" in keytoll("keys", "revoke", "bm_unknown", code=1).err


def test_a_revocation_that_no_gateway_confirms_fails_and_can_be_run_again(
    stack, keytoll, quick_retries
):
    customer = made_by_operator(stack)
    assert customer.api.get("/v1/echo").status_code == 200
    with stack.frozen("gateway"):
        failed = keytoll("keys", "revoke", customer.key, code=1, **quick_retries)
    assert "is stored, but no gateway has confirmed it" in failed.err

    assert keytoll.json("keys", "revoke", customer.key)["already"]
    assert stack.client(customer.key).get("/v1/echo").status_code == 401


def test_an_export_has_every_service_and_no_secret(stack, keytoll):
    customer = signed_up_by_card(stack)
    assert customer.browser.get("/auth/me").status_code == 200
    entry = stack.mongo.keytoll_accounts.audit.find_one({"account_id": customer.id})
    many = [entry | {"_id": new_id("aud"), "action": "many"} for _ in range(600)]
    stack.mongo.keytoll_accounts.audit.insert_many(many)
    text = keytoll("accounts", "export", customer.email).out

    data = json.loads(text)
    assert data["account"]["email"] == customer.email
    assert data["billing"]["customer"][0]["stripe_id"] == customer.stripe_id
    assert len(data["keys"]) == len(data["sessions"]) == len(data["billing"]["cards"]) == 1
    assert sum(each["action"] == "many" for each in data["audit"]) == 600
    key = stack.mongo.keytoll_accounts.keys.find_one({"account_id": customer.id})
    session = stack.mongo.keytoll_accounts.sessions.find_one({"account_id": customer.id})
    assert not any(secret in text for secret in (customer.key, *key["digests"], session["_id"]))


def test_delete_leaves_nothing_and_nothing_brings_the_account_back(stack, keytoll):
    customer, bystander = signed_up_by_card(stack), made_by_operator(stack)
    email, account_id, stripe_id = customer.email, customer.id, customer.stripe_id
    assert customer.api.get("/v1/echo").status_code == 200
    assert customer.browser.get("/auth/me").status_code == 200
    paid = stack.ask(ShowAccount(account=email)).account.subscription
    dead_letter(stack, notice(email, account_id=account_id))
    tallies = [AccountTallies(account_id=each, tallies=[]) for each in (account_id, bystander.id)]
    dead_letter(
        stack, shared := wrap(UsageCounted(accounts=tallies)), queue="keytoll.billing.usage"
    )
    keytoll("dlq", "discard", "--account", email, "--type", "notice", "--reason", "Old", "-y")

    assert "--cancel-subscription" in keytoll("accounts", "delete", email, "-y", code=1).err
    keytoll("accounts", "delete", email, "--cancel-subscription", stdin="\n", code=1)
    assert customer.api.get("/v1/echo").status_code == 200
    mails = len(stack.mails(email))
    report = keytoll.json("accounts", "delete", email, "--cancel-subscription", "--yes")

    assert customer.api.get("/v1/echo").status_code == 401
    assert customer.browser.get("/auth/me").status_code == 401
    assert [each.status for each in customer.subscriptions] == ["canceled"]
    assert (report["dead_letters_erased"], report["stripe_customer_id"]) == (1, stripe_id)
    late = {
        "accounts": wrap(
            SubscriptionChanged(account_id=account_id, email=email, subscription=paid)
        ),
        "notifier": notice(email, account_id=account_id),
        "billing": wrap(
            TakeStripeEvent(
                event_id="evt_late",
                event_type="customer.subscription.deleted",
                customer_id=stripe_id,
            )
        ),
    }
    publish(stack, *late.values())
    for service, message in late.items():
        assert wait_for(lambda s=service, m=message: fates(stack, s, m.id)) == ["handled"]
    body = notice(email, account_id=account_id).model_dump_json().encode()
    stack.on_bus(lambda bus: bus.forward(body, {}, f"{INBOX}.dead"))
    assert dead_letters(stack, email) == [] and len(dead_letters(stack, shared.id)) == 1
    wait_for(lambda: places_with(stack, email) == places_with(stack, stripe_id) == [])
    assert len(stack.mails(email)) == mails


def test_delete_bills_the_overage_that_is_owed(stack, keytoll):
    customer = signed_up_by_card(stack)
    customer.set_limits(monthly_calls=1, overage_micros=1_000_000)
    assert [customer.api.get("/v1/echo").status_code for _ in range(3)] == [200] * 3
    report = keytoll.json("accounts", "delete", customer.email, "--cancel-subscription", "--yes")

    assert stack.stripe.invoices.retrieve(report["invoice_id"]).total == 200


def test_a_delete_that_is_cut_short_says_so_and_can_be_finished(stack, keytoll, quick_retries):
    customer = made_by_operator(stack)
    with stack.frozen("notifier"):
        failed = keytoll("accounts", "delete", customer.email, "--yes", code=1, **quick_retries)
    assert "notifier service did not answer" in failed.err and "not yet erased" in failed.err
    assert customer.api.get("/v1/echo").status_code == 401
    assert "being deleted" in keytoll("accounts", "resume", customer.email, code=1).err

    keytoll("accounts", "delete", customer.email, "--yes")
    wait_for(lambda: places_with(stack, customer.email) == [])


def test_delete_erases_someone_who_only_began_a_checkout(stack, keytoll):
    start_checkout(stack, email := new_email())
    assert places_with(stack, email)
    customer_id = keytoll.json("accounts", "delete", email, "--yes")["stripe_customer_id"]

    assert places_with(stack, email) == []
    sessions = stack.stripe.checkout.sessions.list({"customer": customer_id}).data
    assert [each.status for each in sessions] == ["expired"]
