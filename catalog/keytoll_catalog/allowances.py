"""What a plan allows, as a list. The flat settings and fields of `Limits` are its shorthand."""

from dataclasses import dataclass
from typing import Literal, get_args

from keytoll_contracts.access import Limits, WarningPercent

Window = Literal["minute", "day", "month", "concurrent"]

# The field of `Limits` that holds each window's size, in the order in which the gate judges them.
SIZE_FIELDS: dict[Window, str] = {
    "minute": "rpm",
    "day": "daily_calls",
    "month": "monthly_calls",
    "concurrent": "concurrency",
}
# The fields that say more of an allowance, and so mean nothing without it.
_DETAILS: dict[str, Window] = {"overage_micros": "month", "burst": "minute"}
WARNING_PERCENTS: tuple[WarningPercent, ...] = get_args(WarningPercent)


@dataclass(frozen=True)
class Allowance:
    """Past its size a call is refused. Past a month's, it draws on credits and overage first."""

    window: Window
    size: int
    at_once: int  # the most that can be used without waiting: for a minute, its burst
    overage_micros: int | None = None  # the price of each unit past it

    @property
    def is_quota(self) -> bool:
        """A quota counts units in a period of the calendar. Any other allowance counts calls."""
        return self.window in ("day", "month")


def allowances_of(limits: Limits) -> list[Allowance]:
    found = []
    for window, field in SIZE_FIELDS.items():
        size = getattr(limits, field)
        if size is None:
            continue
        if window == "minute":
            found.append(Allowance(window, size, at_once=limits.burst or size))
        elif window == "month":
            found.append(Allowance(window, size, size, limits.overage_micros))
        else:
            found.append(Allowance(window, size, size))
    return found


def allowance_of(limits: Limits, window: Window) -> Allowance | None:
    return next((each for each in allowances_of(limits) if each.window == window), None)


def missing_size(given: Limits, in_force: Limits) -> tuple[str, str] | None:
    """A field of `given` that is set in vain, and the field that `in_force` lacks for it."""
    for detail, window in _DETAILS.items():
        if getattr(given, detail) and allowance_of(in_force, window) is None:
            return detail, SIZE_FIELDS[window]
    return None


def warnings_reached(used: int, size: int) -> list[WarningPercent]:
    """Which of WARNING_PERCENTS. A quota of nothing has none: that account lives on credits."""
    return [percent for percent in WARNING_PERCENTS if size and used * 100 >= size * percent]
