"""The gateway's messages: grants for the gate, and usage to charge, read or report."""

from datetime import timedelta

from keytoll_chassis import clock, context
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.access import Grants
from keytoll_contracts.base import Done
from keytoll_contracts.gateway import (
    ApplyGrants,
    ChargeUsage,
    LiveUsage,
    ReadLiveUsage,
    ReportUsage,
    UsageCharged,
)
from keytoll_contracts.keys import FindGrants, GrantsChanged
from keytoll_gateway.wiring import Gateway

_FRESH_FOR = timedelta(seconds=3)
_BATCH = 500


async def apply_aged(gateway: Gateway, grants: Grants) -> None:
    """Writes today's version of these grants.

    Versions protect the gate only while Redis has its data. Once that is lost, an old copy of a
    live grant would bring a revoked key back.
    """
    await gateway.gate.apply(Grants(keys=[key for key in grants.keys if key.revoked]))
    keys = [key.digests for key in grants.keys if not key.revoked]
    accounts = [account.account_id for account in grants.accounts]
    accounts += [credits.account_id for credits in grants.credits]
    for start in range(0, max(len(keys), len(accounts)), _BATCH):
        part = slice(start, start + _BATCH)
        asked = FindGrants(keys=keys[part], account_ids=accounts[part], with_usage=False)
        await gateway.gate.apply((await gateway.bus.request(asked)).grants)


@handler
async def follow_grants(gateway: Gateway, event: GrantsChanged) -> None:
    if clock.now() - context.envelope().time < _FRESH_FOR:
        await gateway.gate.apply(event.grants)
    else:
        await apply_aged(gateway, event.grants)


@handler
async def apply_grants(gateway: Gateway, request: ApplyGrants) -> Done:
    await gateway.gate.apply(request.grants)
    return Done()


@handler
async def report_usage(gateway: Gateway, _: ReportUsage) -> Done:
    await gateway.gate.report_usage()
    return Done()


@handler
async def charge_usage(gateway: Gateway, request: ChargeUsage) -> UsageCharged:
    return UsageCharged(outcomes=await gateway.gate.charge(request.usage))


@handler
async def read_live_usage(gateway: Gateway, request: ReadLiveUsage) -> LiveUsage:
    return await gateway.gate.live_usage(request.account_id)
