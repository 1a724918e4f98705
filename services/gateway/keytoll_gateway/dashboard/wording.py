"""How values read on a page. Times are UTC, as the limits' days and months are."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from decimal import Decimal

from keytoll_catalog.allowances import Allowance, Window, allowances_of
from keytoll_catalog.money import show_money, to_micros
from keytoll_catalog.units import UsageUnit
from keytoll_chassis import clock
from keytoll_contracts.access import Limits
from keytoll_contracts.subscription import Subscription

_SPANS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))
_WINDOWS: dict[Window, str] = {
    "minute": "a minute",
    "day": "a day",
    "month": "a month",
    "concurrent": "at a time",
}
_RECENT_SECONDS = 30 * 86400


def number(count: int) -> str:
    return f"{count:,}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def price(amount: Decimal, currency: str) -> str:
    return show_money(to_micros(amount), currency, cents=False)


def interval(subscription: Subscription) -> str:
    """What its price pays for: "a year", "every 3 months"."""
    if subscription.interval_count == 1:
        return f"a {subscription.interval}"
    return f"every {counted(subscription.interval_count, subscription.interval)}"


def day(moment: date, year: bool = True) -> str:
    if isinstance(moment, datetime):
        moment = moment.astimezone(UTC)
    return f"{moment:%b}\N{NO-BREAK SPACE}{moment.day}" + (f", {moment.year}" if year else "")


def when(moment: datetime) -> str:
    return f"{day(moment)}, {moment.astimezone(UTC):%H:%M} UTC"


def span(seconds: float) -> str:
    unit, size = next((pair for pair in _SPANS if seconds >= pair[1]), _SPANS[-1])
    return counted(int(seconds // size), unit)


def ago(moment: datetime) -> str:
    seconds = (clock.now() - moment).total_seconds()
    if seconds < 60:
        return "Just now"
    return f"{span(seconds)} ago" if seconds < _RECENT_SECONDS else day(moment)


def figure(quantity: int, unit: UsageUnit, currency: str) -> str:
    """A quantity under a heading that names the unit."""
    return unit.show(quantity, currency) if unit.unit_value else number(quantity)


def as_typed(quantity: int, unit: UsageUnit) -> str:
    """For a form's field: its worth if the unit has a value, and otherwise its count."""
    return f"{(quantity * (unit.unit_value or Decimal(1))).normalize():f}"


def allowances(limits: Limits, currency: str, unit: UsageUnit) -> list[str]:
    """The quotas, the longest first, and then the limits on pace."""
    listed = allowances_of(limits)
    quotas = [each for each in reversed(listed) if each.is_quota]
    lines = [line for quota in quotas for line in _quota(quota, currency, unit)]
    if not lines:
        lines.append(f"Unlimited {'use' if unit.unit_value else unit.plural}")
    paces = [each for each in listed if not each.is_quota]
    return lines + [f"{counted(each.size, 'call')} {_WINDOWS[each.window]}" for each in paces]


def _quota(quota: Allowance, currency: str, unit: UsageUnit) -> list[str]:
    of_use = " of use" if unit.unit_value else ""  # or it would read as a second fee
    included = f"{unit.show(quota.size, currency)}{of_use} {_WINDOWS[quota.window]}"
    if not quota.overage_micros:
        return [included if quota.size else "Pay as you go, with prepaid credits"]
    each = f"{show_money(quota.overage_micros, currency)} {unit.each}"
    return [included, f"Then {each}"] if quota.size else [each]


def features(entitlements: Mapping[str, object]) -> list[str]:
    """What is switched off is left out, and so is a table, which is for the seller's code."""
    lines = []
    for name, value in entitlements.items():
        words = name.replace("_", " ").replace("-", " ")
        label = words[:1].upper() + words[1:]
        if value is True:
            lines.append(label)
        elif value and not isinstance(value, dict):
            values = value if isinstance(value, list) else [value]
            shown = (f"{one:,}" if isinstance(one, int) else str(one) for one in values)
            lines.append(f"{label}: {', '.join(shown)}")
    return lines
