"""Billing periods on the UTC calendar, and shares of them."""

import calendar
from datetime import UTC, datetime

from keytoll_sandbox.stripe.clock import DAY
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json

_SECONDS = {"day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "year": 12}


def shift(moment: int, recurring: Json, times: int = 1, day: int | None = None) -> int:
    """`times` intervals later. A day that the month lacks becomes its last."""
    steps = recurring.get("interval_count", 1) * times
    if recurring["interval"] in _SECONDS:
        return int(moment + steps * _SECONDS[recurring["interval"]])
    start = datetime.fromtimestamp(moment, UTC)
    months = start.year * 12 + start.month - 1 + steps * _MONTHS[recurring["interval"]]
    year, month = months // 12, months % 12 + 1
    day = min(day or start.day, calendar.monthrange(year, month)[1])
    return int(start.replace(year=year, month=month, day=day).timestamp())


def cycle_around(moment: int, anchor: int, recurring: Json, day: int | None) -> tuple[int, int]:
    """The whole billing cycle that holds `moment`. Counted from the anchor, so it cannot drift."""
    times = 0
    while shift(anchor, recurring, times, day) > moment:
        times -= 1
    while shift(anchor, recurring, times + 1, day) <= moment:
        times += 1
    return shift(anchor, recurring, times, day), shift(anchor, recurring, times + 1, day)


def configured_anchor(moment: int, config: Json, recurring: Json) -> int:
    """The first time from `moment` on that fits a `billing_cycle_anchor_config`."""
    param = "billing_cycle_anchor_config"
    if recurring["interval"] not in _MONTHS:
        raise ApiError(f"{param} needs a monthly or yearly price.", param=param)
    day = config["day_of_month"]
    if not 1 <= day <= 31:
        raise ApiError("day_of_month must be between 1 and 31.", param=param)
    given = {name: config[name] for name in ("month", "hour", "minute", "second") if name in config}
    try:
        # What the configuration leaves out, the time of day too, is taken from `moment`.
        base = int(datetime.fromtimestamp(moment, UTC).replace(day=1, **given).timestamp())
    except ValueError as error:
        raise ApiError(f"Invalid {param}: {error}.", param=param) from None
    step = recurring if "month" in config else {"interval": "month"}
    return cycle_around(moment - 1, base, step, day)[1]


def nominal_days(recurring: Json) -> int:
    """For comparing intervals only: a year is twelve equal months."""
    days = {"day": 1, "week": 7, "month": 30, "year": 360}[recurring["interval"]]
    return int(days * recurring["interval_count"])
