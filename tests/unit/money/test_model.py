"""The model alone, against sums worked out on paper."""

import ast
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.money import model
from tests.money.actors import ACTORS
from tests.money.model import KINDS, Account, Impossible, access, make_move
from tests.money.model.books import Books, Invoice

INACTIVE = "1 x 402 subscription_inactive"


def on(month, day):
    return datetime(2030, month, day, tzinfo=UTC)


def stripe_shows(account, *invoices, **facts):
    """Adds or replaces invoices, and returns what the model finds wrong with the books."""
    held = {each.id: each for each in (*account.books.invoices, *invoices)}
    books = replace(account.books, invoices=tuple(held.values()), **facts)
    return [str(each) for each in model.read_books(account, books)]


def subscriber(tier, fee, since=(4, 16)):
    """By default from the middle of a month of 30 days."""
    account = Account(on(*since))
    make_move(account, "checkout", tier)
    first = Invoice("first", "first", "paid", "sub", fee=fee, paid=fee)
    assert stripe_shows(account, first, live=("sub",)) == []
    return account


def renewal(month, status, **facts):
    facts = {"fee": 3000, "attempted": True, "finalized_at": on(month, 1)} | facts
    return Invoice(f"r{month}", "renewal", status, "sub", period_end=on(month + 1, 1), **facts)


def renewed(month, status, account=None, **facts):
    account = account or subscriber("small", 1500)
    model.pass_time(account, on(month, 1))
    assert stripe_shows(account, renewal(month, status, **facts)) == []
    return account


def call_on(account, month, day):
    model.pass_time(account, on(month, day))
    return make_move(account, "calls", 1)


def test_it_imports_nothing_of_keytolls():
    for path in Path(model.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "keytoll" not in ast.unparse(node), path


def test_every_move_can_be_made_for_real():
    assert [name for name, kind in KINDS.items() if not hasattr(ACTORS[kind.actor], name)] == []


def test_a_move_needs_its_occasion():
    with pytest.raises(Impossible):
        make_move(Account(on(4, 1)), "calls", 1)
    with pytest.raises(Impossible):
        make_move(subscriber("small", 1500), "give_up", "unpaid")


def test_a_call_paid_as_overage_uses_no_quota():
    account = subscriber("small", 1500)
    make_move(account, "calls", 9)
    assert make_move(account, "tier", "large") == "200 changed"
    assert stripe_shows(account, Invoice("up", "change", "paid", "sub", fee=3000)) == []
    assert make_move(account, "calls", 9) == "9 x 200 large"
    assert account.meter.owed == 3 * 20 + 10


def test_fractions_of_a_cent_carry_over():
    account = subscriber("large", 4500)
    make_move(account, "calls", 15)
    renewed(5, "paid", account, fee=9000, overage=10)
    make_move(account, "calls", 15)
    renewed(6, "paid", account, fee=9000, overage=11)


def test_each_limit_has_its_refusal():
    capped, daily, free = subscriber("small", 1500), subscriber("daily", 6000), Account(on(4, 1))
    make_move(capped, "spend_cap", 45)
    make_move(free, "signup")
    stripe_shows(free, Invoice("first", "first", "paid", "sub"), live=("sub",))
    assert make_move(capped, "calls", 9) == "8 x 200 small, 1 x 402 spend_cap_reached"
    assert make_move(daily, "calls", 9) == "8 x 200 daily, 1 x 402 tier_limit_exceeded"
    assert make_move(free, "calls", 5) == "4 x 200 free, 1 x 429 quota_exceeded"
    assert call_on(daily, 4, 17) == "1 x 200 daily"
    assert call_on(free, 5, 1) == "1 x 200 free"


def test_a_failed_renewal_has_three_days_of_grace_and_the_next_has_none():
    account = renewed(5, "open")
    assert call_on(account, 5, 3) == "1 x 200 small"
    assert call_on(account, 5, 4) == INACTIVE
    assert call_on(renewed(6, "open", account), 6, 1) == INACTIVE


def test_grace_counts_from_the_due_date_and_a_debit_has_two_weeks():
    invoiced, debited = renewed(5, "open", due_at=on(5, 11)), renewed(5, "open", processing=True)
    assert call_on(invoiced, 5, 13) == call_on(debited, 5, 14) == "1 x 200 small"
    assert call_on(invoiced, 5, 14) == call_on(debited, 5, 15) == INACTIVE


def test_once_stripe_gives_up_only_that_renewal_lets_the_account_in():
    account = renewed(5, "open")
    make_move(account, "give_up", "unpaid")
    assert make_move(account, "portal_switch", "free") == "400"
    assert call_on(account, 5, 1) == INACTIVE
    stripe_shows(account, renewal(5, "paid", paid=3000))
    assert call_on(account, 5, 20) == "1 x 200 small"


def test_a_paid_period_is_served_though_an_older_one_is_owed():
    account = renewed(6, "paid", renewed(5, "open"), paid=3000)
    assert call_on(account, 6, 20) == "1 x 200 small"
    assert access.status(account) == ("past_due", True)
    assert model.notices.open_kinds(account) == {"invoice_unpaid"}


def test_an_upgrade_takes_effect_only_when_it_is_paid():
    account = subscriber("small", 1500)
    make_move(account, "invoice_price", "large")
    upgrade = Invoice("up", "change", "open", "sub", fee=3000, finalized_at=on(4, 16))
    assert stripe_shows(account, upgrade) == []
    assert call_on(account, 4, 25) == "1 x 200 small"
    stripe_shows(account, replace(upgrade, status="void"))
    renewed(5, "paid", account, fee=3000)


def test_a_move_to_a_monthly_quota_cuts_the_period_short_on_the_first():
    account = subscriber("daily", 6000)
    make_move(account, "set_price", "large")
    assert model.view(account)["period end"] == on(5, 1).date()
    renewed(5, "paid", account, fee=9000 - 6000 // 2)


def test_own_limits_end_with_their_tier():
    account = subscriber("small", 1500)
    make_move(account, "own_quota", 25)
    assert model.view(account)["monthly quota"] == 25
    make_move(account, "assign", "large")
    assert model.view(account)["monthly quota"] == 14


def test_books_that_do_not_fit_are_found_out():
    credited, doubled, short = (subscriber("large", 4500) for _ in range(3))
    make_move(credited, "portal_switch", "free")
    assert stripe_shows(credited, Invoice("down", "change", "paid", "sub", fee=-4500)) == [
        "fees charged: expected 0, found -4500"
    ]
    assert stripe_shows(doubled, live=("sub", "other")) == ["subscriptions: expected 1, found 2"]
    make_move(short, "calls", 22)
    make_move(short, "cancel")
    assert stripe_shows(short, Invoice("last", "other", "paid", overage=85), live=()) == [
        "overage billed: expected 86, found 85"
    ]


def test_a_deleted_item_is_forgiven_and_a_stranded_one_is_billed_again():
    deleted, stranded = subscriber("small", 1500), subscriber("small", 1500)
    for account in (deleted, stranded):
        make_move(account, "calls", 9)
        renewed(5, "draft", account, overage=60)
    make_move(deleted, "delete_item")
    for account in (deleted, stranded):
        stripe_shows(account, renewal(5, "draft", overage=account.meter.billed))
        make_move(account, "cancel")
    assert stripe_shows(deleted, renewal(5, "draft", collecting=False), live=()) == []
    assert stripe_shows(stranded, renewal(5, "draft", overage=60, collecting=False), live=()) == [
        "overage billed: expected 60, found 0"
    ]


def test_books_count_only_what_still_stands():
    void, paid = renewal(5, "void", overage=60), renewal(6, "paid", overage=20)
    assert Books((void, paid), ("sub",), pending_overage=5).overage == 25
