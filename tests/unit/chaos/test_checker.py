"""The checker passes a history that keeps the promises, and reports each kind of violation."""

from collections import Counter
from types import SimpleNamespace

import pytest

from tests.chaos.checker import check
from tests.chaos.history import (
    NO_ANSWER,
    Call,
    Change,
    Customer,
    CustomerState,
    Fault,
    FinalState,
    History,
)

ROTATED_AT = 100


def call(at, status=200, key="new", error=None, seconds=0.01, gateway="gateway-1"):
    return Call(key, gateway, at, at + seconds, status, error)


def refusal(at):
    return call(at, 429, error="quota_exceeded")


def redis_killed(began, ended):
    return Fault("redis", "kill", ["redis"], began, ended, loses_data=True)


@pytest.fixture
def run():
    """A customer who bought two calls, used them, and rotated its key."""
    customer = Customer("ann@example.com", "fixed", quota=2, links_asked=2, keys=["old", "new"])
    customer.changes = [Change("rotate", ROTATED_AT, made=["new", "new"], ended_key="old")]
    customer.calls = [call(10, key="old"), call(101, 401, "old"), call(200), refusal(201)]
    held = CustomerState(
        stripe_customers=1,
        subscriptions=["active"],
        invoices=Counter(subscription_create=1),
        accounts=[("fixed", "active")],
        live_keys=["new"],
        last_call=refusal(300),
        mails=Counter(welcome=1, key_rotated=1, link=2, quota_100=1),
    )
    history = History([customer], steady_calls=[call(at) for at in range(1, 5)])
    final = FinalState({customer.email: held}, unhandled={"a queue": 0}, exposed={"Redis": 0})
    return SimpleNamespace(history=history, final=final, customer=customer, held=held)


def meter(run, cents, *calls):
    """Makes it a plan with overage, on which these calls are past the quota."""
    run.customer.overage_cents, run.held.overage_cents = 75, cents
    run.customer.calls[-1:] = calls


def admit_old_key(run, at, *faults):
    run.customer.calls.append(call(at, 429, "old", "quota_exceeded"))
    run.history.faults += faults


def fail_steadily(run, *faults):
    run.history.steady_calls += [call(50, 503), call(50.5, gateway="gateway-2"), call(51, 503)]
    run.history.faults += faults


def count_past_the_limit(run, *faults):
    run.customer.calls.append(call(150))
    run.history.faults += faults


BREACHES = {
    "no account": (1, lambda r: r.held.accounts.clear()),
    "two accounts": (1, lambda r: r.held.accounts.append(("fixed", "active"))),
    "another tier": (1, lambda r: setattr(r.held, "accounts", [("free", "active")])),
    "two subscriptions": (1, lambda r: r.held.subscriptions.append("active")),
    "two Stripe customers": (1, lambda r: setattr(r.held, "stripe_customers", 2)),
    "shut out": (1, lambda r: setattr(r.held.last_call, "error", "subscription_inactive")),
    "its key is gone": (1, lambda r: r.held.live_keys.clear()),
    "stuck": (1, lambda r: setattr(r.customer, "stuck", "it was still waiting")),
    "an old key passes": (2, lambda r: admit_old_key(r, 100.001)),
    "long after a failover": (2, lambda r: admit_old_key(r, 109, redis_killed(101, 105))),
    "after a later failover": (2, lambda r: admit_old_key(r, 111, redis_killed(103, 110))),
    "an old key is stored live": (2, lambda r: r.held.live_keys.append("old")),
    "one call too many": (3, count_past_the_limit),
    "one call too few": (3, lambda r: r.customer.calls.pop(0)),
    "a call billed twice": (4, lambda r: meter(r, 150, call(201))),
    "charged twice": (4, lambda r: r.held.invoices.update(["subscription_create"])),
    "a replay mints": (4, lambda r: r.customer.changes[0].made.append("other")),
    "a key that nobody got": (4, lambda r: r.held.live_keys.append("other")),
    "mailed twice": (4, lambda r: r.held.mails.update(["key_rotated"])),
    "a mail without a cause": (4, lambda r: r.held.mails.update(["Payment failed"])),
    "a mail is lost": (5, lambda r: r.held.mails.pop("welcome")),
    "a call is not billed": (5, lambda r: meter(r, 0, call(201))),
    "a message is left": (5, lambda r: r.final.unhandled.update({"a queue": 1})),
    "calls fail": (6, lambda r: fail_steadily(r, Fault("mongodb", "kill", ["mongodb"], 49, 60))),
    "with the other gateway": (
        6,
        lambda r: fail_steadily(r, Fault("gateway", "kill", ["gateway-2"], 49, 60)),
    ),
    "a call hangs": (6, lambda r: r.history.steady_calls.append(call(50, seconds=4))),
    "a crash": (6, lambda r: r.history.crashes.append("billing-1")),
    "a secret at rest": (8, lambda r: r.final.exposed.update(Redis=1)),
}
ALLOWED = {
    "nothing amiss": lambda r: None,
    "a call that raced the rotation": lambda r: admit_old_key(r, 99.999),
    "an old key just after a failover": lambda r: admit_old_key(r, 106, redis_killed(101, 105)),
    "a call that Redis forgot": lambda r: count_past_the_limit(r, redis_killed(151, 155)),
    "exact overage": lambda r: meter(r, 75, call(201)),
    "an unanswered call that was billed": lambda r: meter(r, 75, call(201, NO_ANSWER)),
    "an unanswered call that was not": lambda r: meter(r, 0, call(201, NO_ANSWER)),
    "no calls without Redis": lambda r: fail_steadily(r, redis_killed(49, 60)),
}


@pytest.mark.parametrize("name", BREACHES)
def test_a_breach_is_reported_under_its_promise(run, name):
    promise, cause = BREACHES[name]
    cause(run)
    assert [violation.promise for violation in check(run.history, run.final)] == [promise]


@pytest.mark.parametrize("name", ALLOWED)
def test_what_the_promises_allow_is_no_breach(run, name):
    ALLOWED[name](run)
    assert check(run.history, run.final) == []
