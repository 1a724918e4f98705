"""How values read on a page. Times are UTC, as the limits' days and months are."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from decimal import Decimal

from keytoll_catalog.money import show_money, to_micros
from keytoll_catalog.units import UsageUnit
from keytoll_chassis import clock
from keytoll_contracts.access import Limits
from keytoll_contracts.subscription import Subscription

_SPANS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))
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
    lines = []
    if limits.monthly_calls:
        lines.append(f"{unit.show(limits.monthly_calls, currency)} a month")
    if limits.overage_micros:
        each = f"{show_money(limits.overage_micros, currency)} {unit.each}"
        lines.append(f"Then {each}" if limits.monthly_calls else each)
    elif limits.monthly_calls == 0:
        lines.append("Pay as you go, with prepaid credits")
    if limits.daily_calls:
        lines.append(f"{unit.show(limits.daily_calls, currency)} a day")
    lines = lines or [f"Unlimited {'use' if unit.unit_value else unit.plural}"]
    if limits.rpm:
        lines.append(f"{counted(limits.rpm, 'call')} a minute")
    if limits.concurrency:
        lines.append(f"{counted(limits.concurrency, 'call')} at a time")
    return lines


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
