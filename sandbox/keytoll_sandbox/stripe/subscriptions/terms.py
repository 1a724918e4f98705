"""A subscription's terms: its period, its planned end and how it is collected."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import drafts, taxes
from keytoll_sandbox.stripe.metadata import merged_metadata
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods, phases

UPDATED = "customer.subscription.updated"


def period(subscription: Json) -> tuple[int, int]:
    item = subscription["_items"][0]
    return item["current_period_start"], item["current_period_end"]


def clock(subscription: Json) -> int:
    """The subscription's own time, which a forced renewal puts ahead of real time."""
    return int(max(now(), period(subscription)[0], subscription.get("_last_boundary", 0)))


def recurrence(account: Account, items: list[Json]) -> Json:
    recurring: Json = account.get("price", items[0]["price"])["recurring"]
    return recurring


def cycle(account: Account, subscription: Json, moment: int) -> tuple[int, int]:
    return periods.cycle_around(
        moment,
        subscription["billing_cycle_anchor"],
        recurrence(account, subscription["_items"]),
        (subscription["billing_cycle_anchor_config"] or {}).get("day_of_month"),
    )


def share_left(account: Account, subscription: Json, moment: int) -> Fraction:
    """How much of a whole billing cycle lies between `moment` and the period's end."""
    start, end = cycle(account, subscription, period(subscription)[1] - 1)
    return Fraction(max(end - moment, 0), end - start)


def schedule_of(account: Account, subscription: Json) -> Json | None:
    if not subscription["schedule"]:
        return None
    return account.get("subscription_schedule", subscription["schedule"])


def next_boundary(account: Account, subscription: Json) -> int:
    """The end of the period, or of the schedule's current phase if that comes first."""
    schedule = schedule_of(account, subscription)
    if schedule:
        return int(min(period(subscription)[1], schedule["current_phase"]["end_date"]))
    return period(subscription)[1]


def set_boundary_timer(account: Account, subscription: Json) -> None:
    account.set_timer("renew", subscription, next_boundary(account, subscription))


def clear_timers(account: Account, subscription: Json) -> None:
    for name in ("renew", "cancel", "resume"):
        account.clear_timer(name, subscription)


def set_period(account: Account, subscription: Json, start: int, end: int) -> None:
    for item in subscription["_items"]:
        item.update(current_period_start=start, current_period_end=end)
    set_boundary_timer(account, subscription)
    if subscription["cancel_at_period_end"]:
        subscription["cancel_at"] = end
        account.set_timer("cancel", subscription, end)


def reset_anchor(account: Account, subscription: Json, anchor: int) -> None:
    """Starts a whole period at `anchor`, which also ends a trial."""
    subscription.update(billing_cycle_anchor=anchor, billing_cycle_anchor_config=None)
    set_period(account, subscription, *cycle(account, subscription, anchor))
    if subscription["status"] == "trialing":
        subscription.update(status="active", trial_end=anchor)


def plan_end(
    account: Account, subscription: Json, moment: int | None, *, at_period_end: bool = False
) -> None:
    subscription.update(cancel_at=moment, cancel_at_period_end=at_period_end)
    if moment:
        subscription["canceled_at"] = now()
        subscription["cancellation_details"]["reason"] = "cancellation_requested"
        account.set_timer("cancel", subscription, moment)
    else:
        subscription["canceled_at"] = None
        subscription["cancellation_details"]["reason"] = None
        account.clear_timer("cancel", subscription)


def request_end(account: Account, subscription: Json, params: Json) -> None:
    """Obeys `cancel_at` and `cancel_at_period_end`."""
    period_end = period(subscription)[1]
    if "cancel_at" in params:
        moment = params["cancel_at"]
        if isinstance(moment, str):
            # With one interval, `min_period_end` and the other keywords all mean this.
            moment = period_end
        if moment is not None and moment <= now():
            raise ApiError("cancel_at must be in the future.", param="cancel_at")
        plan_end(account, subscription, moment)
    elif params.get("cancel_at_period_end"):
        plan_end(account, subscription, period_end, at_period_end=True)
    elif "cancel_at_period_end" in params and subscription["cancel_at_period_end"]:
        plan_end(account, subscription, None)


def configure(account: Account, subscription: Json, params: Json) -> None:
    """Obeys the parameters that take effect at once and cost nothing."""
    if "default_payment_method" in params:
        subscription["default_payment_method"] = cards.require_attached(
            account,
            subscription["customer"],
            params["default_payment_method"],
            "default_payment_method",
        )
    if "default_tax_rates" in params:
        subscription["default_tax_rates"] = taxes.checked_rates(
            account, params["default_tax_rates"], "default_tax_rates"
        )
    if params.get("collection_method") == "charge_automatically":
        subscription["days_until_due"] = None
    for name in ("collection_method", "days_until_due", "description"):
        subscription[name] = params.get(name, subscription[name])
    subscription["invoice_settings"].update(params.get("invoice_settings", {}))
    drafts.check_payment_terms(
        subscription["collection_method"], subscription["days_until_due"], "days_until_due"
    )
    if "pause_collection" in params:
        _pause_collection(account, subscription, params["pause_collection"])


def resume_collection(account: Account, subscription: Json) -> None:
    """Drafts that were kept during the pause stay drafts."""
    _pause_collection(account, subscription, None)
    account.update(subscription, UPDATED)


def apply_update(account: Account, subscription: Json, update: Json) -> None:
    """Takes on the new items, and whatever else may have waited with them for a payment."""
    subscription.update(_items=update["items"], discounts=update["discounts"])
    if update["anchor"]:
        reset_anchor(account, subscription, update["anchor"])
    subscription["metadata"] = merged_metadata(subscription["metadata"], update["params"])
    request_end(account, subscription, update["params"])
    copy_to_current_phase(account, subscription)


def copy_to_current_phase(account: Account, subscription: Json) -> None:
    """A schedule's current phase follows a direct update. A later phase will overwrite it."""
    schedule = schedule_of(account, subscription)
    if schedule:
        schedule["phases"][schedule["_phase"]].update(phases.settings_of(subscription))
        account.update(schedule, "subscription_schedule.updated")


def _pause_collection(account: Account, subscription: Json, pause: Json | None) -> None:
    account.clear_timer("resume", subscription)
    subscription["pause_collection"] = pause
    if pause and pause.setdefault("resumes_at", None):
        if pause["resumes_at"] <= now():
            raise ApiError("It must be in the future.", param="pause_collection[resumes_at]")
        account.set_timer("resume", subscription, pause["resumes_at"])
