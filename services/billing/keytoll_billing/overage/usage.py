"""Keeping the overage that the gate has counted."""

from keytoll_billing.app import App
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.base import Done
from keytoll_contracts.billing import CatchUpUsage
from keytoll_contracts.gateway import UsageCounted


@handler
async def keep_overage(app: App, event: UsageCounted) -> None:
    with app.intake.storing():
        await app.accruals.add(event)


@handler
async def catch_up_usage(app: App, request: CatchUpUsage) -> Done:
    await app.intake.stored()
    return Done()
