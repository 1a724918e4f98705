"""Both signups, and signing in and out, in a browser."""

import re

import pytest
from playwright.sync_api import expect

from keytoll_chassis.addresses import canonical_email
from keytoll_contracts.support import CreateAccount
from tests.browsers import PHONE, assert_accessible, forgive_status
from tests.customers import (
    link_in,
    made_by_operator,
    new_card,
    new_card_number,
    new_email,
    request_token,
    sign_in,
    signed_up_by_card,
    start_checkout,
)
from tests.dashboard.visitors import (
    copied,
    expect_heading,
    expect_notice,
    follow,
    mailed_link,
    press,
    status_with,
    type_email,
)

SIGN_IN = "Sign in to Example API"


def test_from_pricing_through_checkout_to_a_first_call(stack, visit):
    email, name = new_email(), "<b>Zoë</b>"
    page = visit("/dashboard/pricing")
    expect(page.locator(".plan", has_text="Agency")).to_contain_text("50,000 calls a day")
    expect(page.locator("main")).not_to_contain_text("Enterprise")
    assert_accessible(page)
    follow(page, "Choose Builder")
    type_email(page, email)
    page.get_by_label("Name").fill(name)
    assert_accessible(page)
    press(page, "Email me a payment link")
    expect_heading(page, "Check your inbox")
    assert_accessible(page)

    page.goto(link_in(stack.mails(email)[-1]))
    page.get_by_label("Card number").fill("4242424242424242")
    with stack.frozen("accounts"):
        press(page, "Pay and subscribe")
        expect_heading(page, "Setting up your account")
        assert_accessible(page)
    expect_heading(page, "Your account is ready")
    assert_accessible(page)
    type_email(page, email)
    page.goto(mailed_link(stack, page, email, "Email me a sign-in link"))
    expect(page.get_by_text(f"Continue as {email}")).to_be_visible()
    assert_accessible(page)
    press(page, "Sign in")

    expect_heading(page, "Overview")
    expect(page.locator(".who bdi")).to_have_text(name)
    assert_accessible(page)
    press(page, "Fill in my key")
    expect(page.locator("#first-call")).to_contain_text("bm_")
    call = re.fullmatch(r'curl (\S+) -H "X-API-Key: (\w+)"', copied(page, "Copy the call"))
    assert stack.client(call[2]).get(call[1]).json()["email"] == email
    follow(page, "Account")
    expect(page.locator("dd bdi")).to_have_text(name)
    expect(page.locator("b")).to_have_count(0)


def test_card_signup_after_a_decline_and_a_used_card_then_the_review(stack, visit):
    email, used_card = new_email(), new_card_number()
    earlier = {"email": new_email(), "payment_method_id": new_card(stack, used_card)}
    assert stack.client().post("/v1/account/signup", json=earlier).status_code == 201
    page = visit("/dashboard/pricing", viewport=PHONE, color_scheme="dark")
    # Stripe's preflight would refuse the device's X-Forwarded-For, and a routed request has none.
    page.route(f"{stack.info['stripe']}/v1/**", lambda route: route.continue_())
    follow(page, "Start for free")
    type_email(page, email)

    def try_card(number):
        expect(page.get_by_text("human check: passed")).to_be_visible()
        page.get_by_label("Card number").fill(number)
        press(page, "Create account")

    try_card("4000000000000002")
    expect(page.locator("#signup .error")).to_contain_text("declined")
    forgive_status(page, 402)
    assert_accessible(page)
    try_card(used_card)
    expect(page.locator("#signup .error")).to_contain_text("address or card cannot be used")
    forgive_status(page, 409)
    try_card(new_card_number())
    expect_heading(page, "Your API key is ready")
    key = page.locator("#new-key").inner_text()
    assert status_with(stack, key) == 200
    assert_accessible(page)

    page.goto(mailed_link(stack, page, email, "Email me a sign-in link"))
    press(page, "Sign in")
    expect_heading(page, "Is this key yours?")
    assert_accessible(page)
    page.goto("/dashboard/billing")
    expect_heading(page, "Is this key yours?")
    press(page, "Yes, keep it")
    expect_heading(page, "Billing")
    assert status_with(stack, key) == 200


def test_a_billing_link_leads_to_the_review_before_the_portal(stack, visit):
    stranger = signed_up_by_card(stack)
    page = visit(start_checkout(stack, stranger.email)[1])
    type_email(page, stranger.email)
    press(page, "Sign in")
    press(page, "No, revoke it")
    page.wait_for_url(f"{stack.info['stripe']}/**")
    assert status_with(stack, stranger.key) == 401


def test_a_billing_link_with_no_subscription_leads_to_the_plans(stack, visit):
    customer = made_by_operator(stack)
    page = visit(start_checkout(stack, customer.email)[1])
    type_email(page, customer.email)
    press(page, "Sign in")
    expect_heading(page, "Billing")
    assert_accessible(page)
    press(page, "Subscribe to Pro")
    page.get_by_label("Card number").fill("4242424242424242")
    press(page, "Pay and subscribe")
    follow(page, "Go to your dashboard")
    expect(page.locator("main")).to_contain_text("$149 a month")


@pytest.mark.parametrize("form", ["jürgen.{}@example.com", "{}@straße.example.com"])
def test_an_international_address_signs_in_as_it_was_typed(stack, visit, form):
    typed = form.format(new_email().partition("@")[0])
    email = canonical_email(typed)
    stack.ask(CreateAccount(email=email, tier="builder"))
    page = visit("/dashboard/sign-in")
    type_email(page, typed)
    link = mailed_link(stack, page, email, "Email me a link")
    page = visit(link)  # another device, which asks for the address again
    type_email(page, typed)
    press(page, "Sign in")
    expect_heading(page, "Overview")


def test_a_second_device_a_spent_link_and_signing_out(stack, visit):
    email = made_by_operator(stack).email
    laptop = visit("/dashboard/keys")
    expect_heading(laptop, SIGN_IN)
    assert_accessible(laptop)
    type_email(laptop, email)
    link = mailed_link(stack, laptop, email, "Email me a link")
    assert_accessible(laptop)

    phone = visit(link, viewport=PHONE)
    assert_accessible(phone)
    type_email(phone, new_email())
    press(phone, "Sign in")
    press(phone, "Try this link with another address")
    forgive_status(phone, 401)
    type_email(phone, f" {email.upper()}")
    phone.keyboard.press("Enter")
    expect_heading(phone, "Overview")

    laptop.goto(link)
    press(laptop, "Sign in")
    expect_heading(laptop, "This link did not work")
    forgive_status(laptop, 401)
    assert_accessible(laptop)
    laptop.goto(mailed_link(stack, laptop, email, "Email me a new link"))
    press(laptop, "Sign in")
    expect_heading(laptop, "API Access")

    tablet = sign_in(stack, email)
    press(laptop, "Sign out")
    expect_notice(laptop, "You are signed out.")
    laptop.goto("/dashboard")
    expect_heading(laptop, SIGN_IN)
    assert tablet.get("/auth/me").status_code == 200
    follow(phone, "Account")
    assert_accessible(phone)
    press(phone, "Sign out everywhere")
    expect_notice(phone, "signed out everywhere")
    assert tablet.get("/auth/me").status_code == 401


def test_a_checkout_that_a_newer_one_replaced_leads_back_to_the_plans(stack, visit):
    email = new_email()
    earlier, _ = start_checkout(stack, email)
    start_checkout(stack, email, "pro")
    page = visit(f"/dashboard/return?session={earlier['session_id']}")
    expect_heading(page, "This checkout has ended")
    assert_accessible(page)
    follow(page, "Choose a plan")
    expect_heading(page, "Pricing")


def test_a_token_reaches_no_referrer_or_log_and_no_parameter_redirects(stack, open_page):
    email, gateway = made_by_operator(stack).email, stack.info["gateway"]
    token, elsewhere = request_token(stack, email), stack.info["upstream"]
    page, requests = open_page(gateway), []
    page.on("request", lambda request: requests.append((request.url, request.headers)))
    ways_out = "".join(f"&{name}={elsewhere}" for name in ("next", "redirect", "return_url"))
    page.goto(f"/dashboard/sign-in?token={token}{ways_out}")
    page.evaluate("path => localStorage.setItem('keytoll.wanted', path)", "../v1/echo")
    type_email(page, email)
    press(page, "Sign in")
    expect_heading(page, "Overview")

    assert page.url == f"{gateway}/dashboard"
    assert page.evaluate("document.referrer") == f"{gateway}/"
    assert all(url.startswith(gateway) for url, _ in requests)
    assert len(requests) > 3 and token not in repr(requests[1:])
    assert "GET /dashboard/sign-in" in stack.logs("gateway")
    assert token not in stack.logs("gateway") + stack.logs("accounts") + stack.logs("notifier")
