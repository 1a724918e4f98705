"""The balance, buying, automatic top-up, budgets and usage, in a browser."""

from pathlib import Path

from playwright.sync_api import expect

from keytoll_contracts.gateway import ReportUsage
from tests.billing.subscribers import use
from tests.browsers import PHONE, assert_accessible
from tests.credits.buyers import credits_of, prepaid_with_a_card
from tests.dashboard.visitors import expect_notice, follow, press
from tests.waiting import wait_for


def test_a_customer_buys_sets_a_top_up_and_a_budget_and_downloads_their_usage(stack, visit):
    customer = prepaid_with_a_card(stack)
    customer.browser.post("/v1/account/key-review", json={"decision": "keep"}).raise_for_status()
    page = visit("/dashboard/credits", customer, viewport=PHONE)
    expect(page.locator("#balance")).to_have_text("0 calls")
    press(page, "Buy Small")
    assert_accessible(page)
    press(page.get_by_role("dialog"), "Pay now")
    expect_notice(page, "Credits added")
    expect(page.locator("#balance")).to_have_text("10,000 calls")

    page.get_by_label("When under").fill("300")
    page.get_by_label("Most a month").fill("20")
    press(page, "Turn on")
    expect_notice(page, "Automatic top-up is on")
    wanted = {"below": 300, "pack": "small", "monthly_limit": "20.00"}
    assert credits_of(customer)["auto_top_up"] == wanted
    assert_accessible(page)
    press(page, "Turn off")
    expect_notice(page, "Automatic top-up is off")
    assert credits_of(customer)["auto_top_up"] is None

    use(customer, 3)
    stack.ask(ReportUsage())
    wait_for(lambda: customer.api.get("/v1/account/usage/breakdown").json()["rows"])
    follow(page, "Usage")
    expect(page.get_by_role("row", name="All calls")).to_contain_text("3 calls")
    assert_accessible(page)
    with page.expect_download() as download:
        follow(page, "Download CSV")
    _, row = Path(download.value.path()).read_text().splitlines()
    assert customer.key[:7] in row and ",3," in row

    page.goto("/dashboard/keys")
    press(page, "Create key")
    page.get_by_role("dialog").get_by_role("spinbutton", name="Monthly budget").fill("40")
    press(page.get_by_role("dialog"), "Create key")
    expect(page.get_by_role("dialog", name="Your new API key")).to_be_visible()
    keys = customer.api.get("/v1/account/api-keys").json()["keys"]
    assert {key["monthly_budget"] for key in keys} == {None, 40}


def test_the_pricing_page_and_llms_txt_show_packs_models_and_tools(stack, visit):
    page, text = visit("/dashboard/pricing"), stack.client().get("/auth/llms.txt").text
    for heading in ("Small", "Large", "Models", "Tools"):
        expect(page.get_by_role("heading", name=heading, exact=True)).to_be_visible()
    for name in page.locator("td:first-child").all_inner_texts():
        assert name in text
    assert "10,000 calls" in text and "POST /mcp takes the mcp format" in text
    assert_accessible(page)
