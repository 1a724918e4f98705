"""Checks a history and its final state against the promises. It does no I/O."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from tests.chaos.history import NO_ANSWER

# Redis may forget what it wrote this long before it died: its file is synced each second, and a
# write may wait two for that.
FORGETS_SECONDS = 2
# For the gateway to find the Redis that serves again, and to repeat the revocations.
RECOVERS_SECONDS = 3
LONGEST_CALL_SECONDS = 3


@dataclass(frozen=True)
class Violation:
    promise: int
    detail: str

    def __str__(self):
        return f"promise {self.promise}: {self.detail}"


def check(history, final):
    found = [*_calls_flow(history), *_nothing_is_left(history, final)]
    losses = redis_losses(history)
    for customer in history.customers:
        held = final.customer_states[customer.email]
        violations = [*_old_keys_are_refused(customer, losses)]
        if customer.stuck:  # what it should hold is unknown
            violations.append((1, f"could not go on: {customer.stuck}"))
        else:
            violations += _one_account(customer, held)
            violations += _limit_is_exact(customer, losses)
            violations += _billed_once(customer, held, losses)
            violations += _minted_once(customer, held)
            violations += _mailed_once(customer, held)
        found += [
            Violation(promise, f"{customer.email} {detail}") for promise, detail in violations
        ]
    found += [Violation(8, f"{n} secrets are in {dump}") for dump, n in final.exposed.items() if n]
    return sorted(found, key=lambda violation: violation.promise)


def redis_losses(history):
    """The faults in which Redis may have forgotten something."""
    return [f for f in history.faults if f.target == "redis" and f.loses_data]


def loss_of(moment, losses):
    """The fault that may have undone what Redis did at this moment."""
    return next((f for f in losses if f.began - FORGETS_SECONDS <= moment <= f.ended), None)


def late_admissions(customer):
    """Each call that passed with an ended key, and when that key's end was answered."""
    ended = customer.ended_keys
    return [
        (call, ended[call.key_id])
        for call in customer.calls
        if call.began > ended.get(call.key_id, float("inf"))
        and call.status not in (401, 503, NO_ANSWER)
    ]


def calls_while_up(history):
    """The steady calls whose gateway and Redis were up from their start to their end."""

    def touches(fault, call):
        needed = fault.target == "redis" or call.gateway in fault.victims
        return needed and fault.began <= call.ended and call.began <= fault.ended + RECOVERS_SECONDS

    return [c for c in history.steady_calls if not any(touches(f, c) for f in history.faults)]


def _one_account(customer, held):
    status = "cancelled" if customer.cancelled else "active"
    accounts = [(customer.tier, status)] if customer.tier else []
    subscriptions = ["canceled" if customer.cancelled else "active"] if customer.tier else []
    if held.accounts != accounts:
        yield 1, f"has the accounts {held.accounts}, not {accounts}"
    if held.subscriptions != subscriptions or held.stripe_customers > 1:
        yield 1, f"has {held.stripe_customers} Stripe customers, subscribed {held.subscriptions}"
    if call := held.last_call:
        fitting = ("subscription_inactive",) if customer.cancelled else (None, "quota_exceeded")
        if call.status == NO_ANSWER or call.error not in fitting:
            yield 1, f"is {status}, and the gate answers {call.status} {call.error}"


def _old_keys_are_refused(customer, losses):
    for call, answered in late_admissions(customer):
        loss = loss_of(answered, losses)
        if loss is None or call.began > loss.ended + RECOVERS_SECONDS:
            late = call.began - answered
            yield 2, f"got {call.status} from {call.gateway} {late:.3f} s after {call.key_id} ended"


def _counted(customer, losses):
    """The fewest and the most calls that the gate can have on its count."""
    passed = [call for call in customer.calls if call.status == 200]
    sure = sum(not (loss_of(c.ended, losses) or loss_of(c.began, losses)) for c in passed)
    unknown = sum(call.status == NO_ANSWER or call.status >= 500 for call in customer.calls)
    return sure, len(passed) + unknown


def _limit_is_exact(customer, losses):
    minimum, maximum = _counted(customer, losses)
    refused = any(call.error == "quota_exceeded" for call in customer.calls)
    if customer.overage_cents is None and minimum > customer.quota:
        yield 3, f"made {minimum} calls on a limit of {customer.quota}"
    if refused and (maximum < customer.quota or customer.overage_cents):
        yield 3, f"was refused after at most {maximum} calls, on a quota of {customer.quota}"


def _billed_once(customer, held, losses):
    price = customer.overage_cents or 0
    minimum, maximum = (
        max(0, calls - customer.quota) * price for calls in _counted(customer, losses)
    )
    if held.overage_cents > maximum:
        yield 4, f"was billed {held.overage_cents} cents of overage, and owes at most {maximum}"
    if held.overage_cents < minimum:
        yield 5, f"was billed {held.overage_cents} cents of overage, and owes at least {minimum}"
    due = {
        "subscription_create": 1,
        "subscription_update": customer.count("upgrade"),
        "subscription_cycle": customer.renewals,
    }
    for reason, number in due.items():
        if held.invoices[reason] > number:
            yield 4, f"has {held.invoices[reason]} invoices for {reason}, not {number}"


def _minted_once(customer, held):
    for change in customer.changes:
        if len(set(change.made)) > 1:
            yield 4, f"got the keys {change.made} for one {change.kind}"
    live = set(customer.keys) - set(customer.ended_keys)
    if extra := set(held.live_keys) - live:
        revoked = extra & set(customer.ended_keys)
        yield 2 if revoked else 4, f"should not have the live keys {sorted(extra)}"
    if lacking := live - set(held.live_keys):
        yield 1, f"has lost its keys {sorted(lacking)}"


def _mailed_once(customer, held):
    due = Counter(
        welcome=1 if customer.tier else 0,
        key_created=customer.count("create"),
        key_rotated=customer.count("rotate"),
        key_revoked=customer.count("revoke"),
        plan_changed=customer.count("upgrade"),
        cancelled=1 if customer.cancelled else 0,
    )
    # A request for a link that got no answer may or may not have been mailed.
    allowed = due + Counter(link=customer.links_asked, quota_80=1, quota_100=1)
    # A plan's mail that comes after a newer one, or after the cancellation's, is dropped.
    due["plan_changed"] = 0 if customer.cancelled else min(due["plan_changed"], 1)
    for template in sorted({*due, *held.mails}):
        sent = held.mails[template]
        if sent > allowed[template]:
            yield 4, f"got {sent} {template} mails, not {allowed[template]}"
        elif sent < due[template]:
            yield 5, f"got {sent} {template} mails, not {due[template]}"


def _nothing_is_left(history, final):
    for place, number in final.unhandled.items():
        if number:
            yield Violation(5, f"{number} messages are still in {place}")
    for name in history.crashes:
        yield Violation(6, f"{name} died by itself")


def _calls_flow(history):
    """One failure alone is not a violation: a busy machine can hold up one step in Redis."""
    calls = calls_while_up(history)
    for call in calls:
        if (seconds := call.ended - call.began) > LONGEST_CALL_SECONDS:
            yield Violation(6, f"a call to {call.gateway} at {call.began:.1f} took {seconds:.1f} s")
    for gateway in sorted({call.gateway for call in calls}):
        for one, next_one in pairwise(call for call in calls if call.gateway == gateway):
            if 200 not in (one.status, next_one.status):
                yield Violation(6, f"{gateway} answered {one.status} at {one.began:.1f}, and again")
