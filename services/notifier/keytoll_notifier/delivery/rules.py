"""Notices that have stopped being true by the time of a retry or a replay."""

from collections.abc import Mapping
from datetime import UTC, datetime

from keytoll_contracts.mails import (
    Cancelled,
    PaymentFailed,
    PlanChanged,
    Quota,
    UpgradeFailed,
    Welcome,
)
from keytoll_contracts.notifier import Mail

# For each notice, the newer ones that make it untrue. A welcome is never dropped, as it may be
# all that tells an owner of a stranger's signup.
OVERTAKEN_BY = {
    Cancelled.TEMPLATE: (
        Welcome.TEMPLATE,
        PlanChanged.TEMPLATE,
        PaymentFailed.TEMPLATE,
        Cancelled.TEMPLATE,
    ),
    PaymentFailed.TEMPLATE: (Welcome.TEMPLATE, PaymentFailed.TEMPLATE, Cancelled.TEMPLATE),
    PlanChanged.TEMPLATE: (Welcome.TEMPLATE, PlanChanged.TEMPLATE, Cancelled.TEMPLATE),
    UpgradeFailed.TEMPLATE: (Welcome.TEMPLATE, PlanChanged.TEMPLATE, Cancelled.TEMPLATE),
    Quota.TEMPLATE: (Welcome.TEMPLATE, PlanChanged.TEMPLATE, Cancelled.TEMPLATE),
}
OVERTAKING = {template for newer in OVERTAKEN_BY.values() for template in newer}


def is_outdated(mail: Mail, time: datetime, latest: Mapping[str, datetime], now: datetime) -> bool:
    """`time` is when this mail's event happened. `latest` has that of each template's last mail."""
    if mail.template == Quota.TEMPLATE:
        day, today = time.astimezone(UTC).date(), now.astimezone(UTC).date()
        period_start = today if mail.facts.get("quota") == "day" else today.replace(day=1)
        if day < period_start:
            return True
    return any(latest.get(newer, time) > time for newer in OVERTAKEN_BY.get(mail.template, ()))
