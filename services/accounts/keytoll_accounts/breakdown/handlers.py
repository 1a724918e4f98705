"""Reading usage by day, key and label."""

from collections.abc import Iterable
from datetime import date

from keytoll_accounts.app import App
from keytoll_accounts.breakdown.records import Grouping, Line
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.sign_in import principals
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.usage import (
    BreakdownLine,
    BreakdownPage,
    KeyLabel,
    ReadUsageBreakdown,
    SumUsage,
    UsageSum,
    UsageSums,
)

_MAX_SUMS = 100


@handler
async def read_usage_breakdown(app: App, request: ReadUsageBreakdown) -> BreakdownPage:
    principal = await principals.identify(app, request.credential)
    account_id, key = principal.account.id, principal.key
    only_key = key.id if key and key_rules.is_restricted(key) else None
    days = (request.first_day, request.last_day)
    found = await app.usage_lines.page(account_id, days, only_key, request.limit + 1, request.after)
    page = found[: request.limit]
    return BreakdownPage(
        lines=[_summed(line) for line in page],
        keys=await _key_labels(app, account_id, (line.key_id for line in page)),
        next=page[-1].id.removeprefix(f"{account_id}|") if len(found) > len(page) else None,
    )


def _summed(line: Line) -> BreakdownLine:
    totals = line.totals.values()
    return BreakdownLine(
        day=date.fromisoformat(line.day),
        key_id=line.key_id,
        label=line.label,
        calls=sum(each.calls.counted - each.calls.returned for each in totals),
        units=sum(each.units.counted - each.units.returned for each in totals),
        estimated_units=sum(each.estimated_units for each in totals),
    )


@handler
async def sum_usage(app: App, request: SumUsage) -> UsageSums:
    principal = await principals.identify(app, request.credential)
    principal.require_unrestricted()
    account_id, days = principal.account.id, (request.first_day, request.last_day)
    sums = await app.usage_lines.sums(account_id, days, _MAX_SUMS)

    def by(grouping: Grouping) -> list[UsageSum]:
        return [
            UsageSum(of=group["_id"], calls=group["calls"], units=group["units"])
            for group in sums[grouping]
            if group["calls"] or group["units"]
        ]

    return UsageSums(
        by_day=by("day"),
        by_key=by("key_id"),
        by_label=by("label"),
        keys=await _key_labels(app, account_id, (each.of for each in by("key_id"))),
    )


async def _key_labels(app: App, account_id: str, key_ids: Iterable[str]) -> dict[str, KeyLabel]:
    keys = await app.keys.by_ids(account_id, list(set(key_ids)))
    return {key.id: KeyLabel(key_prefix=key.prefix, name=key.name) for key in keys}
