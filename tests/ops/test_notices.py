"""Operator notices in the commands, the doctor and the console."""

import asyncio
import re

import pytest
from playwright.sync_api import expect

from keytoll_chassis.config.settings import Settings
from keytoll_contracts.operator_notices import ListOperatorNotices
from keytoll_ops.doctor.notices import open_notices
from tests.billing.subscribers import on_tier, price_of, use
from tests.browsers import PHONE
from tests.customers import made_by_operator, new_email
from tests.notices import insert_notices, mark_all_done
from tests.ops.test_console import MARKUP, check_page, form_at, operator, token, visitor  # noqa: F401
from tests.stack import config_text


@pytest.fixture
def customer(stack):
    mark_all_done(stack)
    return made_by_operator(stack)


def open_ids(stack, customer):
    return [each.id for each in stack.ask(ListOperatorNotices(account_id=customer.id)).notices]


def test_notices_are_listed_by_page_and_by_account_and_marked_as_done(stack, keytoll, customer):
    (strangers,) = insert_notices(stack, stripe_customer_id="cus_1", detail="Odd \x1b[2J")
    ids = insert_notices(stack, 2, account_id=customer.id, kind="unbillable", micros=1_200_000)

    def listed(*options):
        return [each["id"] for each in keytoll.json("notices", "list", *options)]

    page = keytoll("notices", "list", "--limit", 1)
    assert f"{strangers}  refund  cus_1" in page.out and r"Odd \x1b[2J" in page.out
    assert listed("--after", page.err.split()[-1]) == ids
    first, _ = keytoll.json("notices", "list", "--account", customer.email.upper())
    assert (first["id"], first["amount"], first["currency"]) == (ids[0], "1.20", "usd")
    assert f"{ids[0]}  unbillable  {customer.id}  1.20 USD" in (
        keytoll("accounts", "show", customer.email).out
    )

    marked = keytoll("notices", "done", "ntc_0", "x" * 101, ids[0], code=1, KEYTOLL_OPERATOR="Ann")
    assert marked.out == f"{ids[0]} is done. Its sum will never be billed.\n"
    assert "ntc_0: There is no such notice" in marked.err and "not the id" in marked.err
    keytoll("notices", "done", ids[0], strangers)
    assert "Done by Ann, " in keytoll("notices", "list", "--done", "--account", customer.id).out
    shown = keytoll.json("accounts", "show", customer.id)["notices"]
    assert [each["id"] for each in shown] == listed() == ids[1:]
    assert "no account" in keytoll("notices", "list", "--account", new_email(), code=1).err


def test_json_has_every_page(stack, keytoll, customer):
    ids = insert_notices(stack, 501, account_id=customer.id, done=True)
    listed = keytoll.json("notices", "list", "--done", "--account", customer.id)
    assert [each["id"] for each in listed] == ids


def test_doctor_fails_while_notices_are_open_and_shows_the_first(stack, customer, tmp_path):
    (tmp_path / "keytoll.toml").write_text(config_text())
    settings = Settings(rabbitmq_url=stack.info["rabbitmq"], config=tmp_path / "keytoll.toml")
    ids = insert_notices(stack, 5, account_id=customer.id)
    (finding,) = asyncio.run(open_notices(settings, settings.load_config()))
    assert finding.status == "failed" and "keytoll notices done" in finding.fix
    assert re.findall(r"ntc_\w+", finding.detail) == ids[:3]
    assert "5 open notices" in finding.detail and "And 2 more" in finding.detail
    mark_all_done(stack)
    assert asyncio.run(open_notices(settings, settings.load_config()))[0].status == "ok"


def test_reconcile_exits_with_1_while_a_problem_remains(stack, keytoll):
    customer = on_tier(stack, "builder")
    items = [{"price": price_of(stack, "pro")}]
    second = stack.stripe.subscriptions.create({"customer": customer.stripe_id, "items": items})
    problems = keytoll.json("billing", "reconcile", code=1)["problems"]
    assert customer.id in [each["account_id"] for each in problems]
    stack.stripe.subscriptions.cancel(second.id)
    mark_all_done(stack)
    assert ", 0 with problems." in keytoll("billing", "reconcile").out


def test_settle_says_how_to_mark_an_unbillable_sum_as_done(stack, keytoll):
    customer = made_by_operator(stack, "tiny")
    use(customer, 6)
    settled = keytoll("billing", "settle")
    assert re.search(rf"{customer.id} +0.04  unbillable", settled.out)
    assert "keytoll notices done ID" in settled.err


def test_accounts_are_shown_while_billing_is_silent(stack, keytoll, customer, operator):  # noqa: F811
    with stack.frozen("billing"):
        showing = keytoll.start("accounts", "show", customer.id)
        page = operator.get(f"/customers/{customer.id}")
        shown = showing.wait()
    assert customer.email in shown.out and "Billing did not answer" in shown.err
    assert page.status_code == 200 and "Billing does not answer" in page.text


def test_the_consoles_form_needs_a_session_its_token_and_its_origin(stack, customer, operator):  # noqa: F811
    (notice_id,) = insert_notices(stack, account_id=customer.id)
    path, form = f"/notices/{notice_id}/done", form_at(operator, "/notices", account=customer.id)
    stranger = stack.client(base_url=stack.info["ops"])
    assert stranger.get("/notices").status_code == stranger.post(path).status_code == 401
    assert operator.post(path, data=form | {"csrf_token": ""}).status_code == 403
    foreign = {"Origin": stack.info["gateway"]}
    assert operator.post(path, data=form, headers=foreign).status_code == 403
    assert open_ids(stack, customer) == [notice_id]
    assert operator.post(path, data=form).headers["Location"] == f"/notices?account={customer.id}"
    assert open_ids(stack, customer) == []
    for unknown in ("ntc_0", "x" * 101):
        assert operator.post(f"/notices/{unknown}/done", data=form).status_code == 404


def test_an_operator_works_through_notices_in_the_browser(stack, customer, token, open_page):  # noqa: F811
    owed = {"kind": "unbillable", "micros": 1_200_000, "detail": f"It has no card. {MARKUP}"}
    insert_notices(stack, account_id=customer.id, **owed)
    insert_notices(stack, 26, stripe_customer_id="cus_1")
    page = open_page(stack.info["ops"])
    page.goto("/sign-in")
    page.get_by_label("Your name").fill("Ann")
    page.get_by_label("Operator token").fill(token)
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("heading", name="27 open notices")).to_be_visible()
    check_page(page, "overview-notices")
    page.get_by_role("link", name="See the notices").click()
    expect(page.get_by_text(MARKUP)).to_be_visible()
    check_page(page, "notices")

    page.get_by_role("link", name="Next page").click()
    expect(page.get_by_role("listitem")).to_have_count(2)
    page.get_by_role("button", name="Mark as done").first.click()
    expect(page.get_by_role("heading", name="26 open notices")).to_be_visible()
    expect(page.get_by_role("listitem")).to_have_count(1)
    page.get_by_role("link", name="First page").click()
    page.get_by_role("link", name=customer.id).click()
    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    check_page(page, "phone-customer-notices")
    page.get_by_role("button", name="Mark as done and waive it").click()
    expect(page.get_by_text("None is open.")).to_be_visible()
    page.get_by_role("link", name="Those marked as done").click()
    expect(page.get_by_role("listitem")).to_contain_text("Done by Ann (console")
    check_page(page, "phone-notices-done")
    mark_all_done(stack)
