"""A signed-in customer's keys, usage, plan and activity, in a browser."""

import pytest
from playwright.sync_api import expect

from keytoll_contracts.support import SetSuspension
from tests.browsers import PHONE, assert_accessible, forgive_status
from tests.customers import made_by_operator, paid_by_checkout
from tests.dashboard.visitors import (
    copied,
    expect_heading,
    expect_notice,
    follow,
    press,
    record_past_calls,
    status_with,
)
from tests.waiting import wait_for


def take_new_key(page, notice):
    dialog = page.get_by_role("dialog", name="Your new API key")
    key = copied(dialog, "Copy the key")
    press(dialog, "Done")
    expect_notice(page, notice)
    assert key not in page.content()
    return key


def wait_for_account(customer, condition):
    wait_for(lambda: condition(customer.browser.get("/auth/me").json()))


def renew(customer, paid):
    subscription = next(one for one in customer.subscriptions if one.status != "canceled")
    url = f"{customer.stack.info['stripe']}/_sandbox/subscriptions/{subscription.id}/renew"
    customer.stack.http.post(url, json={"paid": paid, "pause": 0}).raise_for_status()


def test_every_key_action(stack, visit):
    customer = made_by_operator(stack, "builder")
    page = visit("/dashboard/keys", customer)
    first = page.locator(".key", has_text="Unnamed key")
    expect(first).to_contain_text("Last used: Never")
    assert customer.key not in page.content()
    assert copied(first, "Copy") == customer.key
    press(first, "Reveal")
    expect(first).to_contain_text(customer.key)
    press(first, "Hide")
    expect(first).not_to_contain_text(customer.key)
    customer.api.get("/auth/me")

    press(page, "Create key")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Name").fill("<b>Zoë</b>")
    dialog.get_by_label("Expires").select_option("In 30 days")
    dialog.get_by_role("textbox", name="Scopes").fill("reports, !")
    press(dialog, "Create key")
    expect(dialog.get_by_role("alert")).to_contain_text("Use letters")
    forgive_status(page, 422)
    assert_accessible(page)
    dialog.get_by_role("textbox", name="Scopes").fill("reports, brands")
    press(dialog, "Create key")
    expect(page.get_by_role("dialog", name="Your new API key")).to_be_visible()
    assert_accessible(page)
    created = take_new_key(page, "Key created")
    named = page.locator(".key", has_text="<b>Zoë</b>")
    expect(named).to_contain_text("Scopes: reports, brands")
    expect(named).to_contain_text("Expires")
    expect(first).to_contain_text("Last used: Just now")

    press(named, "Rotate")
    assert_accessible(page)
    press(dialog, "Rotate key")
    rotated = take_new_key(page, "Key rotated")
    assert (status_with(stack, created), status_with(stack, rotated)) == (401, 200)

    press(first, "Rotate")
    dialog.get_by_label("The old key stops working").select_option("In 1 day")
    press(dialog, "Rotate key")
    successor = take_new_key(page, "Key rotated")
    assert (status_with(stack, customer.key), status_with(stack, successor)) == (200, 200)
    assert_accessible(page)

    in_grace = page.locator(".key", has_text="Works until")
    press(in_grace, "Revoke")
    assert_accessible(page)
    press(dialog, "Cancel")
    assert status_with(stack, customer.key) == 200
    press(in_grace, "Revoke")
    press(dialog, "Revoke key")
    expect_notice(page, "Key revoked")
    assert (status_with(stack, customer.key), status_with(stack, successor)) == (401, 200)
    ended = page.get_by_role("region", name="Revoked and expired")
    expect(ended.get_by_role("listitem")).to_have_count(2)

    follow(page, "Activity")
    latest = page.get_by_role("row").nth(1)
    expect(latest).to_contain_text(f"Key {customer.key[:7]}… revoked")
    expect(latest).to_contain_text(f"You from {page.address}")
    assert_accessible(page)


def test_a_first_key_by_keyboard_is_made_once_though_its_answer_is_lost(stack, visit):
    customer = made_by_operator(stack, "starter")
    (key,) = customer.browser.get("/v1/account/api-keys").json()["keys"]
    customer.browser.delete(f"/v1/account/api-keys/{key['id']}")
    page = visit("/dashboard", customer, viewport=PHONE)
    assert_accessible(page)
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to content")).to_be_focused()
    page.get_by_role("link", name="Create a key").press("Enter")
    expect(page.get_by_role("textbox", name="Name")).to_be_focused()
    page.keyboard.press("Escape")
    assert_accessible(page)
    page.get_by_role("button", name="Create key").press("Enter")

    def lose_the_answer(route):
        assert route.fetch().status == 201
        route.fulfill(status=502, body="Bad Gateway")

    page.route("**/v1/account/api-keys", lose_the_answer, times=1)
    page.keyboard.type("Production\n")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("Try again")
    forgive_status(page, 502)
    page.keyboard.press("Enter")
    expect(page.get_by_text("It cannot be shown again")).to_be_visible()
    expect(page.get_by_role("button", name="Copy the key")).to_be_focused()
    assert status_with(stack, take_new_key(page, "Key created")) == 200
    expect(page.locator(".key")).to_have_count(1)
    expect(page.get_by_role("button", name="Reveal")).to_have_count(0)


def test_usage_overage_and_the_spend_cap(stack, visit):
    customer = made_by_operator(stack, "tiny")
    assert [status_with(stack, customer.key) for _ in range(8)] == [200] * 8
    record_past_calls(customer, {1: 4, 29: 20, 30: 100})
    page = visit("/dashboard", customer, color_scheme="dark")
    expect(page.locator(".gauge", has_text="Calls this month")).to_contain_text("5 of 5")
    expect(page.locator(".gauge", has_text="Overage so far")).to_contain_text("$0.12")
    expect(page.get_by_text("32 calls in 30 days, 3 as overage")).to_be_visible()
    heights = [bar.get_attribute("height") for bar in page.locator("rect.calls").all()]
    assert heights == ["100.0%", "20.0%", "40.0%"]
    assert_accessible(page)
    follow(page, "90 days")
    expect(page.get_by_text("132 calls in 90 days")).to_be_visible()

    follow(page, "Billing")
    page.get_by_label("Most overage").fill("0.15")
    press(page, "Save")
    expect_notice(page, "Spend cap saved")
    expect(page.get_by_label("Most overage")).to_have_value("0.15")
    assert status_with(stack, customer.key) == 402
    page.get_by_label("Most overage").clear()
    with page.expect_navigation(wait_until="load"):
        press(page, "Save")
    wait_for(lambda: status_with(stack, customer.key) == 200)


def test_plan_changes_a_cancellation_and_a_restart(stack, visit):
    customer = paid_by_checkout(stack, "builder")
    page = visit("/dashboard/billing", customer)
    press(page, "Upgrade to Pro")
    expect(page.get_by_role("dialog")).to_contain_text("It starts now, at $149 a month")
    assert_accessible(page)
    press(page, "Confirm")
    expect_notice(page, "Your plan is now Pro")
    assert customer.api.get("/auth/me").json()["limits"]["daily_calls"] == 5000

    press(page, "Downgrade to Builder")
    expect(page.get_by_role("dialog")).to_contain_text("You keep Pro until")
    press(page, "Confirm")
    expect(page.locator("main")).to_contain_text("Changes to Builder on")
    assert_accessible(page)
    press(page, "Stay on Pro")
    expect(page.locator("main")).to_contain_text("Renews on")

    def cancel():
        press(page, "Open billing portal")
        press(page, "Cancel plan")
        wait_for_account(customer, lambda me: me["subscription"]["cancel_at"])
        follow(page, "Return")
        expect(page.locator(".banner")).to_contain_text("Your subscription ends on")

    cancel()
    assert_accessible(page)
    press(page, "Keep my plan")
    expect_notice(page, "Your plan stays Pro")
    expect(page.locator(".banner")).to_have_count(0)
    cancel()
    renew(customer, paid=True)
    wait_for_account(customer, lambda me: me["status"] == "cancelled")
    follow(page, "Overview")
    expect(page.locator(".banner")).to_contain_text("Your subscription is cancelled")
    assert_accessible(page)
    wait_for(lambda: status_with(stack, customer.key) == 402)
    follow(page, "Choose a plan")
    press(page, "Restart on Builder")
    press(page, "Confirm")
    expect_notice(page, "restarted")
    assert status_with(stack, customer.key) == 200


def test_the_banners_of_a_failed_payment_and_a_suspension(stack, visit):
    customer = paid_by_checkout(stack, "starter")
    renew(customer, paid=False)
    wait_for_account(customer, lambda me: me["status"] == "past_due")
    page = visit("/dashboard/billing", customer, viewport=PHONE, color_scheme="dark")
    expect(page.locator(".banner")).to_contain_text("Your last payment failed")
    assert_accessible(page)
    press(page, "Update payment")
    press(page, "Pay open invoices")
    wait_for_account(customer, lambda me: me["status"] == "active")
    follow(page, "Return")
    expect_heading(page, "Billing")
    expect(page.locator(".banner")).to_have_count(0)

    customer.operate(SetSuspension(account=customer.email, suspended=True))
    follow(page, "API Access")
    expect(page.locator(".banner")).to_contain_text("This account is suspended")
    expect(page.get_by_role("button", name="Create key")).to_have_count(0)
    assert_accessible(page)


def test_a_change_after_the_session_has_ended_leads_to_sign_in(stack, visit):
    customer = made_by_operator(stack)
    page = visit("/dashboard/keys", customer)
    customer.browser.delete("/auth/session")
    press(page, "Revoke")
    press(page, "Revoke key")
    expect_notice(page, "Your session has ended")
    expect_heading(page, "Sign in to Example API")
    forgive_status(page, 401)
    assert status_with(stack, customer.key) == 200


@pytest.mark.parametrize("path", ["/auth/docs", "/auth/errors/gone"])
def test_the_reference_is_accessible(visit, path):
    page = visit(path, viewport=PHONE)
    page.evaluate("document.querySelector('#start_checkout')?.toggleAttribute('open')")
    assert_accessible(page)
