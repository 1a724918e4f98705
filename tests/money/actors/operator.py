"""The operator: over the bus, as the `keytoll` command does it."""

import uuid

from keytoll_chassis.errors import Refused
from keytoll_contracts.access import Limits
from keytoll_contracts.credits import GrantCredits
from keytoll_contracts.gateway import ApplyGrants, ChargeUsage, LateUsage
from keytoll_contracts.operator_notices import ListOperatorNotices, MarkNoticeDone
from keytoll_contracts.support import CreateAccount, SetAccount, SetSuspension
from tests.money.actors.person import Actor
from tests.money.model.moves import DONE


class Operator(Actor):
    async def _change(self, kind, **fields):
        try:
            changed = await self.world.bus.request(kind(account=self.person.email, **fields))
        except Refused as refusal:
            return refusal.code
        await self.world.bus.request(ApplyGrants(grants=changed.grants))
        return DONE

    async def create(self, tier):
        issued = await self.world.bus.request(CreateAccount(email=self.person.email, tier=tier))
        self.person.key = self.world.stack.sealer.open(issued.sealed_key)
        return DONE

    async def assign(self, tier):
        return await self._change(SetAccount, tier=tier)

    async def lift(self):
        return await self._change(SetAccount, lift_tier=True)

    async def own_quota(self, calls):
        return await self._change(SetAccount, limits=Limits(monthly_calls=int(calls)))

    async def grant(self, units):
        return await self._change(GrantCredits, units=int(units))

    async def late_usage(self, units):
        usage = LateUsage(id=uuid.uuid4().hex, account_id=self.person.account_id, units=int(units))
        charged = await self.world.bus.request(ChargeUsage(usage=[usage, usage]))
        return ", ".join(charged.outcomes)

    async def suspend(self):
        return await self._change(SetSuspension, suspended=True)

    async def resume(self):
        return await self._change(SetSuspension, suspended=False)

    async def mark_done(self):
        page = await self.world.bus.request(ListOperatorNotices(account_id=self.person.account_id))
        for notice in page.notices:
            await self.world.bus.request(MarkNoticeDone(notice_id=notice.id, operator="tests"))
        return DONE
