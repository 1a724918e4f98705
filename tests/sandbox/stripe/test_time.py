"""What happens by the clock, and a data folder written by the first release."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.sandbox.stripe.stand_in import DAY, StandIn, amounts, item_of, period_of


def at(month, day):
    return int(datetime(2027, month, day, tzinfo=UTC).timestamp())


START = at(1, 11)


@pytest.fixture
def box(tmp_path):
    """A stand-in of its own, on a folder that the first release wrote at START."""
    with closing(sqlite3.connect(tmp_path / "stripe.sqlite3")) as database:
        database.executescript(Path(__file__).with_name("first_release.sql").read_text())
    stand_in = StandIn(tmp_path)
    try:
        stand_in.start(at=START)
        yield stand_in
    finally:
        stand_in.kill()


def test_months_pass_in_order_when_the_clock_jumps(box):
    v1, price = box.v1, box.price(2800)
    moving, paused = box.subscribe(price), box.subscribe(price)
    following = {"items": [{"price": price.id}], "billing_cycle_anchor": "phase_start"}
    box.plan(moving, at(3, 1), following)
    pause = {"behavior": "void", "resumes_at": at(3, 1)}
    v1.subscriptions.update(paused.id, {"pause_collection": pause})
    sent = box.subscribe(price, collection_method="send_invoice", days_until_due=10)
    checkout = v1.checkout.sessions.create(
        {
            "mode": "subscription",
            "managed_payments": {"enabled": False},
            "line_items": [{"price": price.id, "quantity": 1}],
            "success_url": "http://127.0.0.1:1/",
            "subscription_data": {"billing_cycle_anchor": START + DAY},
        }
    )

    box.set_clock(START + DAY - 3600)
    too_small = box.http.post(checkout.url, data={"card": "4242424242424242"})
    assert (too_small.status_code, "at least 50" in too_small.text) == (400, True)
    box.set_clock(START + 10 * DAY - 1)
    assert box.fresh(sent).status == "active"
    box.set_clock(START + 10 * DAY)
    assert box.fresh(sent).status == "past_due"

    box.set_clock(at(4, 5))
    assert [(each.created, each.status, amounts(each)) for each in box.invoices(moving)] == [
        (START, "paid", [2800]),
        (at(2, 11), "paid", [2800]),
        (at(3, 1), "paid", [-1000, 2800]),
        (at(4, 1), "paid", [2800]),
    ]
    assert period_of(box.fresh(moving)) == (at(4, 1), at(5, 1))
    assert [each.status for each in box.invoices(paused)] == ["paid", "void", "paid"]
    events = v1.events.list({"limit": 100}).auto_paging_iter()
    assert {event.created for event in events} == {at(4, 5)}


def test_a_folder_of_the_first_release_carries_on(box):
    v1 = box.v1
    old = {each.description: box.fresh(each) for each in v1.subscriptions.list().data}
    high = item_of(old["scheduled"]).price

    upgraded = box.switch(old["plain"], high, proration_behavior="always_invoice")
    assert amounts(upgraded.latest_invoice) == [400, -1000, 3000]
    assert box.renew(old["scheduled"]).latest_invoice.amount_paid == 1000
    v1.invoices.pay(old["pending"].latest_invoice.id, {"paid_out_of_band": True})
    assert item_of(box.fresh(old["pending"])).price.id == high.id
    [checkout] = v1.checkout.sessions.list().data
    box.control("POST", f"checkout/{checkout.id}/settle", paid=True)
    assert box.fresh(old["delayed"]).latest_invoice.status == "paid"
    [draft] = v1.invoices.list({"status": "draft"}).data
    assert v1.invoices.pay(draft.id).amount_paid == 250

    box.kill()
    box.start("--raw-card-numbers", at=at(2, 12))
    assert box.fresh(old["plain"]).latest_invoice.amount_paid == 3000
    settings = box.control("GET", "account")
    assert (settings["managed_payments"], settings["raw_card_numbers"]) == (True, True)
