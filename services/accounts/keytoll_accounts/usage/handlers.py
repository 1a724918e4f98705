"""The durable totals of calls."""

from keytoll_accounts.app import App
from keytoll_accounts.credits import spending
from keytoll_accounts.sign_in import principals
from keytoll_accounts.usage import quota_mail, totals
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.accounts import ReadUsageHistory, UsageHistory
from keytoll_contracts.gateway import UsageCounted, UsageItemized


@handler
async def record_usage(app: App, event: UsageCounted) -> None:
    await app.usage.add(event)
    await app.keys.mark_all_used(use for one in event.accounts for use in one.keys_used.items())
    await quota_mail.warn_of_quotas(app, event)


@handler
async def record_items(app: App, event: UsageItemized) -> None:
    await app.usage.add_credit_tallies(event.accounts)
    await app.budget_usage.add(event.accounts)
    await spending.record(app, event.accounts)
    await app.usage_lines.add(event.accounts)


@handler
async def read_usage_history(app: App, request: ReadUsageHistory) -> UsageHistory:
    principal = await principals.identify(app, request.credential)
    return await totals.history(app, principal.account.id, request.days)
