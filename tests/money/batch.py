"""Many histories in lockstep, on one sandbox and through one year's calendar."""

import asyncio
from datetime import UTC, datetime, timedelta

from tests.money import model, reading
from tests.money.history import DAYS
from tests.money.model.months import next_first
from tests.money.player import Player

_AT_ONCE = 6


async def _each(players, work):
    places = asyncio.Semaphore(_AT_ONCE)

    async def one(player):
        async with places:
            return await work(player)

    return await asyncio.gather(*map(one, players))


def _lacks_notices(wrong):
    return any(each.subject == "notices" for found in wrong.values() for each in found)


class Batch:
    def __init__(self, world, scripts, say=lambda news: None):
        self._world, self._say = world, say
        self._webhooks = "normal"
        self.players = [Player(world, script) for script in scripts]

    @property
    def _going(self):
        return [player for player in self.players if not player.failure]

    async def run(self, last_day=None):
        year = datetime.now(UTC).year + 1
        for name, day in DAYS.items():
            going = self._going
            await self._go_to(name, day, day.in_year(year))
            if day.empties_redis:
                await self._world.empty_redis()
            await self._make_moves(day)
            if day.settle:
                await self._settle(name)
            self._say(f"{name}: {len(self.players) - len(self._going)} have failed")
            for player in going:
                if player.failure:
                    self._say(player.failure)
            if name == last_day or not self._going:
                break

    async def clear_away(self):
        """Or the next batch would pay for these customers' renewals."""
        await self._world.control("PUT", "webhooks", mode="normal")
        for customer in filter(None, (player.person.stripe_id for player in self.players)):
            for subscription in await reading.live_subscriptions(self._world, customer):
                await self._world.stripe("DELETE", f"subscriptions/{subscription['id']}")
        await self._world.wait_until_quiet()

    async def _go_to(self, name, day, moment):
        world, now = self._world, datetime.now(UTC)
        for player in self._going:
            player.begin(name, "time passed")
        if now.year == moment.year and now.month != moment.month:
            # The periodic reconcile would have run many times before the month ended.
            await world.jump_to(next_first(now) - timedelta(hours=2))
            await world.reconcile()
            await self._check(self._going, reconciled=True)
        self._webhooks = day.webhooks
        await world.control("PUT", "webhooks", mode=day.webhooks)
        await world.jump_to(moment)
        await world.reconcile()
        await self._check(self._going, reconciled=True)

    async def _make_moves(self, day):
        turns = {player: player.moves() for player in self._going}
        while moves := {p: move for p in self._going if (move := next(turns[p], None))}:
            await _each(moves, lambda player: player.make(moves[player]))
            await self._world.report_usage()
            await self._world.wait_until_quiet()
            moved = [p for p in moves if not p.failure and moves[p].name != "calls"]
            if day.webhooks == "drop":
                await self._world.reconcile()
                # It may bill those who have no subscription, whether or not they have moved.
                moved = [p for p in self._going if p in moved or not p.account.paying]
            await self._check(moved, reconciled=day.webhooks == "drop")

    async def _settle(self, name):
        for player in self._going:
            player.begin(name, "settle")
            model.overage.settle(player.account)
        await self._world.settle()
        await self._check(self._going)

    async def _check(self, players, reconciled=False):
        await self._expect(players, reconciled)
        players = [player for player in players if not player.failure]
        topping_up = [player for player in players if player.account.packs.top_up]
        await _each(players, Player.probe)
        await self._world.report_usage()
        if topping_up:  # that call may have bought a pack
            await self._world.wait_until_quiet()
            await self._expect([player for player in topping_up if not player.failure])

    async def _expect(self, players, reconciled=False):
        wrong = await self._compare(players, reconciled)
        if wrong:
            # The last message may have been in a consumer's hands.
            await self._world.wait_until_quiet(polls=25)
            if self._webhooks == "drop" and _lacks_notices(wrong):
                # If a reconcile makes an invoice whose payment fails, only the next one hears.
                await self._world.reconcile()
            wrong = await self._compare(list(wrong), reconciled)
        for player, differences in wrong.items():
            player.fail(differences)

    async def _compare(self, players, reconciled):
        notices, letters = await self._world.notices(), self._world.dead_letters()
        found = await _each(players, lambda player: player.compare(notices, letters, reconciled))
        return {player: wrong for player, wrong in zip(players, found, strict=True) if wrong}
