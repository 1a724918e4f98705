"""Subscription schedules: phases that take over a subscription one after another."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, not_modelled, refuse_together
from keytoll_sandbox.stripe.invoices import discounts, drafts, taxes
from keytoll_sandbox.stripe.metadata import merged_metadata
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import items, periods, phases, terms, updates

UPDATED = "subscription_schedule.updated"


def has_next_phase(schedule: Json | None) -> bool:
    return schedule is not None and schedule["_phase"] < len(schedule["phases"]) - 1


def create_from(account: Account, subscription: Json) -> Json:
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
    phase = phases.new_phase(
        phases.settings_of(subscription),
        subscription["currency"],
        start,
        subscription["cancel_at"] or end,
    )
    schedule = new_object(
        "subscription_schedule",
        "sub_sched",
        customer=subscription["customer"],
        subscription=subscription["id"],
        status="active",
        billing_mode=subscription["billing_mode"],
        default_settings=phases.default_settings(),
        end_behavior="cancel" if subscription["cancel_at"] else "release",
        phases=[phase],
        metadata={},
        **dict.fromkeys(("canceled_at", "completed_at", "released_at", "released_subscription")),
    )
    _make_current(schedule, 0)
    account.save(schedule, "subscription_schedule.created")
    subscription["schedule"] = schedule["id"]
    account.update(subscription, terms.UPDATED)
    return schedule


def set_phases(account: Account, schedule: Json, wanted: list[Json], proration: str) -> None:
    """Replaces the phases, and brings the subscription into line with the current one."""
    subscription = account.get("subscription", schedule["subscription"])
    current_start = schedule["current_phase"]["start_date"]
    if "start_date" not in wanted[0]:
        raise ApiError("The first phase must have a start_date.", param="phases[0][start_date]")
    checked: list[Json] = []
    for params in wanted:
        start, end = _dates(account, subscription, params, checked)
        checked.append(phases.new_phase(params, subscription["currency"], start, end))
        _check_settings(account, schedule, subscription, checked[-1])
    starts = [phase["start_date"] for phase in checked]
    begun = [phase["start_date"] for phase in schedule["phases"][: schedule["_phase"] + 1]]
    if current_start not in starts or starts[0] not in begun:
        raise ApiError("You can not modify the start date of the current phase.", param="phases")
    schedule["phases"] = checked
    current = _make_current(schedule, starts.index(current_start))
    if current["end_date"] < terms.clock(subscription):
        raise ApiError("The current phase cannot end in the past.", param="phases")
    params = _start_phase(account, schedule, subscription) | {"proration_behavior": proration}
    if not current["trial_end"]:
        params["trial_end"] = "now"
    new_items = items.items_for_phase(account, subscription, current["items"])
    updates.update(account, subscription, new_items, params)
    terms.set_boundary_timer(account, subscription)


def enter_next_phase(account: Account, schedule: Json, subscription: Json) -> Json:
    """Changes the subscription without billing for it. Returns the phase."""
    phase = _make_current(schedule, schedule["_phase"] + 1)
    params = _start_phase(account, schedule, subscription)
    terms.configure(account, subscription, params)
    subscription.update(
        _items=items.items_for_phase(account, subscription, phase["items"]),
        discounts=discounts.redeem(
            account, params["discounts"], subscription["customer"], subscription=subscription["id"]
        ),
        metadata=merged_metadata(subscription["metadata"], params),
    )
    for holder in (subscription, *subscription["_items"]):
        holder["discounts"] = discounts.in_force(account, holder["discounts"], phase["start_date"])
    _plan_end(account, schedule, subscription)
    account.update(schedule, UPDATED)
    return phase


def set_end_behavior(account: Account, schedule: Json, behavior: str) -> None:
    subscription = account.get("subscription", schedule["subscription"])
    schedule["end_behavior"] = behavior
    _plan_end(account, schedule, subscription)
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
    terms.set_boundary_timer(account, subscription)
    account.update(subscription, terms.UPDATED)


def _start_phase(account: Account, schedule: Json, subscription: Json) -> Json:
    """Clears what the current phase replaces, and returns the parameters that it sets."""
    phase = schedule["phases"][schedule["_phase"]]
    subscription["invoice_settings"] = {}
    subscription["_ignores_customer_discount"] = phase.get("_ignores_customer_discount", False)
    for holder in (phase, *phase["items"]):
        # A coupon may have been deleted since the phase was planned.
        holder["discounts"] = [
            entry
            for entry in holder["discounts"]
            if entry["discount"] or account.exists("coupon", entry["coupon"])
        ]
    return phases.subscription_params(schedule, phase) | {"discounts": phase["discounts"]}


def _plan_end(account: Account, schedule: Json, subscription: Json) -> None:
    """The subscription shows a schedule's cancellation only once the last phase has begun."""
    end = None
    if schedule["end_behavior"] == "cancel" and not has_next_phase(schedule):
        end = schedule["current_phase"]["end_date"]
    if end != subscription["cancel_at"]:
        terms.plan_end(account, subscription, end)


def _dates(
    account: Account, subscription: Json, params: Json, earlier: list[Json]
) -> tuple[int, int]:
    refuse_together(params, "duration", "end_date")
    items.check_items(account, params["items"], subscription["_items"], "phases[items]")
    dates = {name: params[name] for name in ("start_date", "end_date") if name in params}
    for name in dates:
        if dates[name] == "now":
            dates[name] = terms.clock(subscription)
    start = earlier[-1]["end_date"] if earlier else dates["start_date"]
    if dates.get("start_date", start) != start:
        raise ApiError("Each phase must start when the one before it ends.", param="phases")
    duration = params.get("duration") or terms.recurrence(account, params["items"])
    end = dates.get("end_date") or periods.shift(start, duration)
    if end <= start:
        raise ApiError("A phase must end after it starts.", param="phases")
    return start, end


def _check_settings(account: Account, schedule: Json, subscription: Json, phase: Json) -> None:
    """Refuses now what would otherwise fail when the phase begins."""
    params = phases.subscription_params(schedule, phase)
    customer = subscription["customer"]
    cards.require_attached(
        account, customer, params["default_payment_method"], "phases[default_payment_method]"
    )
    drafts.check_payment_terms(
        params["collection_method"],
        params["days_until_due"],
        "phases[invoice_settings][days_until_due]",
    )
    taxes.checked_rates(account, phase["default_tax_rates"], "phases[default_tax_rates]")
    discounts.check(account, phase["discounts"], customer)
    for item in phase["items"]:
        taxes.checked_rates(account, item["tax_rates"], "phases[items][tax_rates]")
        discounts.check(account, item["discounts"], customer)
    if phase["trial_end"] not in (None, subscription["trial_end"]):
        raise not_modelled("a phase that starts or moves a trial", "phases[trial_end]")
    if phase["trial_end"] and phase["trial_end"] > phase["end_date"]:
        raise ApiError("A trial must end within its phase.", param="phases[trial_end]")


def _make_current(schedule: Json, index: int) -> Json:
    phase: Json = schedule["phases"][index]
    schedule["_phase"] = index
    schedule["current_phase"] = {name: phase[name] for name in ("start_date", "end_date")}
    return phase
