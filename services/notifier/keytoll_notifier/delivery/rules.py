"""Notices that have stopped being true by the time of a retry or a replay."""

from collections.abc import Mapping
from datetime import UTC, datetime

from keytoll_contracts.notifier import Mail

# A welcome is never dropped, as it may be the only word of a stranger's signup.
OVERTAKEN_BY = {
    "cancelled": ("welcome", "plan_changed", "payment_failed", "cancelled"),
    "payment_failed": ("welcome", "payment_failed", "cancelled"),
    "plan_changed": ("welcome", "plan_changed", "cancelled"),
    "quota": ("welcome", "plan_changed", "cancelled"),
}
OVERTAKING = {template for newer in OVERTAKEN_BY.values() for template in newer}


def is_outdated(mail: Mail, time: datetime, latest: Mapping[str, datetime], now: datetime) -> bool:
    """`time` is of this mail's event, and `latest` of the last one that each template told of."""
    if mail.template == "quota":
        day, today = time.astimezone(UTC).date(), now.astimezone(UTC).date()
        period_start = today if mail.facts.get("quota") == "day" else today.replace(day=1)
        if day < period_start:
            return True
    return any(latest.get(newer, time) > time for newer in OVERTAKEN_BY.get(mail.template, ()))
