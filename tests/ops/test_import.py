"""`keytoll keys import`, against the running services."""

import hashlib
import json
import secrets

import pytest

from keytoll_contracts.support import ShowAccount
from tests.billing.subscribers import hand_made_price, notices, other_products_price, price_of
from tests.customers import (
    made_by_operator,
    new_card,
    new_email,
    signed_up_by_card,
    start_checkout,
)
from tests.waiting import wait_for

HEADER = "email,tier,api_key,key_sha256,name,stripe_customer_id"


def new_key():
    return f"old/{secrets.token_hex(10)}=="


@pytest.fixture
def sheet(tmp_path):
    def write(*rows):
        path = tmp_path / f"{secrets.token_hex(4)}.csv"
        path.write_text("\n".join([HEADER, *(",".join(row) for row in rows)]))
        return path

    return write


def status(stack, key):
    return stack.client(key).get("/v1/echo").status_code


def payer(stack, price=None):
    customer = stack.stripe.customers.create({"email": new_email()})
    if price:
        card = stack.stripe.payment_methods.attach(new_card(stack), {"customer": customer.id})
        terms = {"items": [{"price": price}], "default_payment_method": card.id}
        stack.stripe.subscriptions.create({"customer": customer.id, **terms})
    return customer


def test_old_keys_work_unchanged_and_a_second_run_changes_nothing(stack, keytoll, sheet):
    ann, bob, keys = (
        new_email(),
        new_email(),
        [new_key(), "key with spaces " + new_key(), new_key()],
    )
    file = sheet(
        (ann.upper(), "Pro", keys[0], "", "Ann Ågren"),
        (ann, "pro", keys[1]),
        (bob, "starter", "", hashlib.sha256(keys[2].encode()).hexdigest().upper()),
    )
    assert "Would add 2 accounts and 3 keys." in keytoll("keys", "import", file, "--dry-run").out
    keytoll("accounts", "show", ann, code=1)
    assert "Added 2 accounts and 3 keys." in keytoll("keys", "import", file).out

    echoes = [stack.client(key).get("/v1/echo").json()["headers"] for key in keys]
    assert [each["x-keytoll-tier"] for each in echoes] == ["pro", "pro", "starter"]
    before = keytoll.json("accounts", "show", ann)
    assert (before["name"], before["proven"]) == ("Ann Ågren", True)
    again = keytoll.json("keys", "import", file)
    assert (again["accounts_added"], again["keys_added"], again["keys_present"]) == (0, 0, 3)
    assert keytoll.json("accounts", "show", ann)["audit"] == before["audit"]
    assert stack.mails(ann) == stack.mails(bob) == []


def test_a_revoked_key_and_a_deleted_account_stay_as_they_are(stack, keytoll):
    rows = [{"email": new_email(), "tier": "pro", "api_key": new_key()} for _ in range(2)]
    lines = "\n".join(map(json.dumps, rows))
    keytoll("keys", "import", "-", stdin=lines)
    keytoll("keys", "revoke", rows[0]["api_key"])
    keytoll("accounts", "delete", rows[1]["email"], "--yes")

    again = keytoll.json("keys", "import", "-", stdin=lines)
    assert (again["accounts_added"], again["keys_added"], again["keys_ended"]) == (0, 0, 2)
    assert [status(stack, row["api_key"]) for row in rows] == [401, 401]


def test_every_bad_row_is_named_before_anything_changes(stack, keytoll, sheet):
    owner, stranger = made_by_operator(stack), signed_up_by_card(stack)
    good, keys = new_email(), [new_key() for _ in range(7)]
    rows = {
        None: (good, "pro", keys[0]),
        "email:": (keys[1], "pro", new_key()),
        "tier must be one of": (new_email(), keys[2], "pro"),
        "neither api_key nor key_sha256": (new_email(), "pro"),
        "Line 2 has this key": (new_email(), "pro", keys[0]),
        "on another tier": (good, "free", keys[3]),
        "for a number": (new_email(), "pro", "1.23457E+17"),
        "belongs to another account": (new_email(), "pro", owner.key),
        "on the tier builder": (owner.email, "pro", keys[4]),
        "must sign in first": (stranger.email, "free", keys[5]),
        "under another address": (new_email(), "pro", keys[6], "", "", stranger.stripe_id),
    }
    failed = keytoll("keys", "import", sheet(*rows.values()), code=1)

    messages = [line for line in failed.err.splitlines() if line.startswith("Line")]
    assert len(messages) == len(rows) - 1
    for number, (line, cause) in enumerate(zip(messages, list(rows)[1:], strict=True), 3):
        assert line.startswith(f"Line {number}: ") and cause in line
    assert not any(key in failed.out + failed.err for key in (*keys, owner.key))
    keytoll("accounts", "show", good, code=1)


def test_an_account_with_a_stripe_customer_follows_stripe(stack, keytoll, sheet):
    paying, lapsed, deleted = payer(stack, price_of(stack, "agency")), payer(stack), payer(stack)
    unlisted = payer(stack, price := other_products_price(stack))
    stack.stripe.customers.delete(deleted.id)
    keys = {each.id: new_key() for each in (unlisted, paying, lapsed, deleted)}
    rows = [(x.email, "pro", keys[x.id], "", "", x.id) for x in (unlisted, paying, lapsed, deleted)]
    assert keytoll.json("keys", "import", sheet(*rows))["customers_to_link"] == 4

    def tier_and_status(customer):
        grant = stack.ask(ShowAccount(account=customer.email)).account.grant
        return grant.tier, grant.status

    wait_for(lambda: tier_and_status(paying) == ("agency", "active"), 40)
    wait_for(lambda: status(stack, keys[lapsed.id]) == status(stack, keys[deleted.id]) == 402)
    (notice,) = notices(
        stack, stack.ask(ShowAccount(account=unlisted.email)).account.grant.account_id
    )
    assert price in notice.detail and "stripe_prices" in notice.detail
    assert status(stack, keys[unlisted.id]) == status(stack, keys[paying.id]) == 200
    assert [stack.mails(each.email) for each in (paying, lapsed, deleted)] == [[]] * 3
    assert keytoll.json("keys", "import", sheet(*rows))["customers_to_link"] == 0

    (subscription,) = stack.stripe.subscriptions.list({"customer": paying.id}).data
    stack.stripe.subscriptions.cancel(subscription.id)
    wait_for(lambda: status(stack, keys[paying.id]) == 402)


def test_a_live_subscription_on_another_price_is_served_on_the_files_tier(stack, keytoll, sheet):
    customer, key = payer(stack, price_of(stack, "agency")), new_key()
    (ended,) = stack.stripe.subscriptions.list({"customer": customer.id}).data
    stack.stripe.subscriptions.cancel(ended.id)
    terms = {
        "items": [{"price": hand_made_price(stack)}],
        "default_payment_method": ended.default_payment_method,
    }
    live = stack.stripe.subscriptions.create({"customer": customer.id, **terms})
    keytoll("keys", "import", sheet((customer.email, "pro", key, "", "", customer.id)))

    def account():
        return stack.ask(ShowAccount(account=customer.email)).account

    assert wait_for(lambda: account().subscription).subscription_id == live.id
    assert (account().grant.tier, status(stack, key)) == ("pro", 200)
    assert [each.kind for each in notices(stack, account().grant.account_id)] == ["unknown_price"]
    stack.stripe.subscriptions.cancel(live.id)
    wait_for(lambda: status(stack, key) == 402)


def test_an_import_expires_the_addresss_checkout_link(stack, keytoll, sheet):
    customer = payer(stack)
    checkout, link = start_checkout(stack, customer.email)
    keytoll("keys", "import", sheet((customer.email, "pro", new_key(), "", "", customer.id)))
    wait_for(lambda: stack.client().get(checkout["poll_url"]).json()["status"] == "expired")
    assert stack.http.post(link, data={"card": "4242424242424242"}).status_code == 400
