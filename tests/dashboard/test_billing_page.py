"""What the billing page and the banner say and offer, in each state of an account."""

import html
import re
import tomllib
from datetime import timedelta

import jinja2
import pytest
from playwright.sync_api import expect

from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_contracts.access import AccountGrant, Limits, Usage
from keytoll_contracts.accounts import AccountView
from keytoll_contracts.subscription import Subscription
from keytoll_contracts.support import SetSuspension
from keytoll_gateway.dashboard.plans import billing_values
from keytoll_gateway.dashboard.rendering import Page, Pages
from tests.billing.subscribers import change_tier, in_portal, on_tier, wait_standing
from tests.browsers import assert_accessible, forgive_status
from tests.customers import paid_by_checkout, pay
from tests.dashboard.visitors import follow, press
from tests.stack import config_text
from tests.waiting import wait_for

NOW = clock.now()
CONFIG = Config.model_validate(tomllib.loads(config_text()))
PAGES = Pages(Settings(), CONFIG)
ALWAYS = {"Sign out", "Cancel", "Confirm"}


def in_days(days):
    return NOW + timedelta(days=days)


def render(pages=PAGES, suspended=False, assigned=None, **changes):
    usual = {"tier": "pro", "status": "active", "price_micros": 149_000_000}
    subscription = Subscription(
        version=1,
        subscription_id="sub_0",
        started_at=NOW,
        period_end=in_days(20),
        **usual | changes,
    )
    grant = AccountGrant(
        account_id="acct_0",
        version=1,
        tier=assigned or subscription.tier,
        status="suspended" if suspended else subscription.status,
        grace_until=subscription.grace_until,
        subscribed=subscription.status != "cancelled",
        limits=Limits(daily_calls=7),
        entitlements={},
        plan_changes="none" if assigned else subscription.plan_changes,
    )
    account = AccountView(
        email="ann@example.com",
        name=None,
        created_at=NOW,
        grant=grant,
        assigned=bool(assigned),
        subscription=subscription,
    )
    usage = Usage(account_id="acct_0", day=NOW.date())
    values = {"account": account, "section": "billing", "now": NOW, "usage": usage}
    page = pages.respond(Page("billing.html", values | billing_values(CONFIG, account)))
    return " ".join(html.unescape(page.body.decode()).split())


def buttons(**state):
    return set(re.findall(r">([^<>]+)</button>", render(**state))) - ALWAYS


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({}, "$149 a month. Renews on"),
        ({"interval": "year", "price_micros": 90_000_000}, "$90 a year. Renews on"),
        ({"interval": "year"}, "you no longer pay once a year"),
        ({"interval_count": 3}, "$149 every 3 months."),
        ({"assigned": "agency"}, "Your subscription to Pro goes on beside it. $149 a month."),
        ({"status": "past_due", "grace_until": in_days(3)}, "Your last payment failed"),
        ({"status": "past_due", "grace_until": in_days(23)}, "An invoice is still unpaid"),
        ({"status": "past_due", "grace_until": in_days(-1)}, "Calls are refused"),
        ({"tier": "gone", "next_tier": "also_gone"}, "Changes to Also gone on"),
    ],
)
def test_what_it_says(state, words):
    assert words in render(**state)


@pytest.mark.parametrize(
    ("state", "offered"),
    [
        ({"suspended": True}, {"Cancel subscription"}),
        ({"suspended": True, "cancel_at": in_days(20)}, set()),
        ({"suspended": True, "status": "cancelled"}, set()),
        ({"assigned": "agency"}, {"Open billing portal"}),
        ({"plan_changes": "none", "next_tier": "agency"}, {"Open billing portal"}),
        ({"plan_changes": "none", "cancel_at": in_days(20)}, {"Open billing portal"}),
        ({"status": "unpaid"}, {"Open billing portal", "Update payment"}),
        (
            {"status": "past_due", "grace_until": in_days(3), "next_tier": "builder"},
            {"Open billing portal", "Update payment", "Stay on Pro"},
        ),
    ],
)
def test_it_offers_no_change_that_would_be_refused(state, offered):
    assert buttons(**state) == offered


def test_a_change_is_named_by_the_prices_of_the_tiers():
    named = {"Downgrade to Free", "Switch to Starter", "Upgrade to Pro"}
    assert named <= buttons(tier="builder", plan_changes="api")
    assert named <= buttons(tier="gone", interval="year", price_micros=12 * 49_000_000)
    assert "Restart on Pro" in buttons(status="cancelled", plan_changes="none")
    assert "Keep my plan" in buttons(tier="enterprise", cancel_at=in_days(20))


def test_a_sellers_template_can_read_a_tier_that_has_left_the_file():
    own = {"billing.html": "{{ tier.price | price }}, {{ tier.limits.daily_calls }}"}
    assert render(Pages(Settings(), CONFIG, jinja2.DictLoader(own)), tier="gone") == "$149, 7"


def test_every_page_opens_when_the_tier_and_the_next_have_left_the_file(stack):
    customer = on_tier(stack, "tiny_plus")
    change_tier(customer, "tiny")
    customer.browser.post("/v1/account/key-review", json={"decision": "keep"}).raise_for_status()
    subscription = customer.browser.get("/auth/me").json()["subscription"]
    told = [subscription[name] for name in ("price", "interval", "interval_count", "next_tier")]
    assert told == ["9.00", "month", 1, "tiny"]
    with stack.replica("gateway", config_text().partition("[tiers.tiny]")[0]) as url:
        client = stack.client(base_url=url, cookies=customer.browser.cookies)
        for name in ("", "/keys", "/portal", "/activity", "/account", "/pricing", "/billing"):
            page = client.get(f"/dashboard{name}")
            assert page.status_code == 200
    assert "Stay on Tiny plus" in page.text


def test_the_holder_of_a_card_pays_by_the_link_and_can_cancel_when_suspended(stack, visit):
    customer, needs_its_holder = paid_by_checkout(stack, "builder"), "4000002760003184"
    in_portal(customer, action="card", card=needs_its_holder)
    page = visit("/dashboard/billing", customer)
    press(page, "Upgrade to Pro")
    press(page, "Confirm")
    expect(page.get_by_role("dialog").get_by_role("link")).to_be_visible()
    forgive_status(page, 402)
    assert_accessible(page)
    follow(page, "Go to the payment page")
    page.wait_for_url(f"{stack.info['stripe']}/**")
    pay(stack, page.url, card=needs_its_holder)
    wait_standing(customer, "pro", "active")

    customer.operate(SetSuspension(account=customer.email, suspended=True))
    page.goto("/dashboard/billing")
    assert_accessible(page)
    press(page, "Cancel subscription")
    press(page, "Cancel plan")
    wait_for(lambda: customer.browser.get("/auth/me").json()["subscription"]["cancel_at"])
    follow(page, "Return")
    expect(page.locator(".banner")).to_contain_text("Your subscription ends on")
