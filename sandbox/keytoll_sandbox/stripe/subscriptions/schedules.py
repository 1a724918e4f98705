"""Subscription schedules: phases that take over at a renewal."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, not_modelled, refuse_together
from keytoll_sandbox.stripe.metadata import merged_metadata
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods, terms, updates

UPDATED = "subscription_schedule.updated"


def attached(account: Account, subscription: Json) -> Json | None:
    identifier = subscription["schedule"]
    return account.get("subscription_schedule", identifier) if identifier else None


def has_pending_phase(schedule: Json | None) -> bool:
    return schedule is not None and schedule["_phase"] < len(schedule["phases"]) - 1


def adopt(account: Account, subscription: Json) -> Json:
    if subscription["schedule"]:
        raise ApiError(
            "You cannot migrate a subscription that is already attached to a schedule:"
            f" `{subscription['schedule']}`.",
            param="from_subscription",
        )
    if subscription["ended_at"] or subscription["status"] == "incomplete":
        raise ApiError(
            f"You cannot migrate a subscription that is {subscription['status']}.",
            param="from_subscription",
        )
    start, end = terms.period(subscription)
    schedule = new_object(
        "subscription_schedule",
        "sub_sched",
        customer=subscription["customer"],
        subscription=subscription["id"],
        status="active",
        billing_mode=subscription["billing_mode"],
        end_behavior="cancel" if subscription["cancel_at"] else "release",
        phases=[_phase(subscription, {"items": subscription["_items"]}, start, end)],
        metadata={},
        **dict.fromkeys(("canceled_at", "completed_at", "released_at", "released_subscription")),
    )
    _enter(schedule, 0)
    account.save(schedule, "subscription_schedule.created")
    subscription["schedule"] = schedule["id"]
    account.update(subscription, terms.UPDATED)
    return schedule


def set_phases(account: Account, schedule: Json, wanted: list[Json], proration: str) -> None:
    subscription = account.get("subscription", schedule["subscription"])
    current_start = schedule["current_phase"]["start_date"]
    if "start_date" not in wanted[0]:
        raise ApiError("The first phase must have a start_date.", param="phases[0][start_date]")
    phases: list[Json] = []
    for entry in wanted:
        phases.append(_checked_phase(account, subscription, entry, phases))
    starts = [phase["start_date"] for phase in phases]
    earlier = [phase["start_date"] for phase in schedule["phases"][: schedule["_phase"] + 1]]
    if current_start not in starts or starts[0] not in earlier:
        raise ApiError("You can not modify the start date of the current phase.", param="phases")
    schedule["phases"] = phases
    _enter(schedule, starts.index(current_start))
    current = phases[schedule["_phase"]]
    if current["end_date"] < terms.period(subscription)[1]:
        raise not_modelled("a phase that ends before the current billing period", "phases")
    items = updates.replaced_items(subscription, current["items"])
    params = {"proration_behavior": proration, "metadata": current["metadata"]}
    updates.change(account, subscription, items, params)


def set_end_behavior(account: Account, schedule: Json, behavior: str) -> None:
    subscription = account.get("subscription", schedule["subscription"])
    schedule["end_behavior"] = behavior
    end = schedule["phases"][-1]["end_date"] if behavior == "cancel" else None
    if end != subscription["cancel_at"]:
        terms.plan_end(account, subscription, end)
        account.update(subscription, terms.UPDATED)


def release(account: Account, schedule: Json, *, keep_cancel_date: bool = False) -> None:
    subscription = account.get("subscription", schedule["subscription"])
    schedule.update(
        status="released",
        released_at=now(),
        released_subscription=subscription["id"],
        subscription=None,
        current_phase=None,
    )
    account.save(schedule, "subscription_schedule.released")
    subscription["schedule"] = None
    if schedule["end_behavior"] == "cancel" and not keep_cancel_date:
        terms.plan_end(account, subscription, None)
    account.update(subscription, terms.UPDATED)


def advance(account: Account, schedule: Json, subscription: Json, boundary: int) -> None:
    """Enters the last phase that has begun by `boundary`, and lets go once all are over."""
    phases = schedule["phases"]
    index = max(n for n, phase in enumerate(phases) if phase["start_date"] <= boundary)
    if index != schedule["_phase"]:
        before = terms.recurrence(account, subscription["_items"])
        subscription["_items"] = updates.replaced_items(subscription, phases[index]["items"])
        subscription["metadata"] = merged_metadata(subscription["metadata"], phases[index])
        if terms.recurrence(account, subscription["_items"]) != before:
            subscription.update(billing_cycle_anchor=boundary, billing_cycle_anchor_config=None)
        _enter(schedule, index)
        account.update(schedule, UPDATED)
    # The portal's last phase lasts one second, which is over by the time anyone looks.
    if phases[-1]["end_date"] <= boundary + 1:
        release(account, schedule)


def _checked_phase(account: Account, subscription: Json, entry: Json, before: list[Json]) -> Json:
    refuse_together(entry, "duration", "end_date")
    terms.check_items(account, entry["items"], subscription["_items"], "phases[items]")
    dates = {
        name: terms.clock(subscription) if entry[name] == "now" else entry[name]
        for name in ("start_date", "end_date")
        if name in entry
    }
    start = before[-1]["end_date"] if before else dates["start_date"]
    if dates.get("start_date", start) != start:
        raise ApiError("Each phase must start when the one before it ends.", param="phases")
    duration = entry.get("duration") or terms.recurrence(account, entry["items"])
    end = dates.get("end_date") or periods.shift(start, duration)
    if end <= start:
        raise ApiError("A phase must end after it starts.", param="phases")
    return _phase(subscription, entry, start, end)


def _phase(subscription: Json, entry: Json, start: int, end: int) -> Json:
    return {
        "start_date": start,
        "end_date": end,
        "currency": subscription["currency"],
        "items": terms.phase_items(entry["items"]),
        "metadata": merged_metadata({}, entry),
        "proration_behavior": entry.get("proration_behavior", "create_prorations"),
        "add_invoice_items": [],
        "discounts": [],
        "trial_end": None,
    }


def _enter(schedule: Json, index: int) -> None:
    phase = schedule["phases"][index]
    schedule["_phase"] = index
    schedule["current_phase"] = {name: phase[name] for name in ("start_date", "end_date")}
