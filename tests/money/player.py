"""One history: each move is made in the model and for real, and the two are compared."""

import random
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, datetime

from keytoll_chassis.errors import Refused
from keytoll_contracts.gateway import ReadLiveUsage
from keytoll_contracts.support import ShowAccount
from tests.money import model, reading
from tests.money.actors import ACTORS
from tests.money.actors.person import Person
from tests.money.history import DAYS, Move, write
from tests.money.model import KINDS, Difference, Impossible
from tests.money.world import Unexpected


@dataclass(frozen=True)
class Failure:
    history: tuple[Move, ...]  # the moves that were made
    day: str
    after: str  # a move's name, or a shared step
    differences: tuple[Difference, ...]

    @property
    def kind(self):
        return self.differences[0].subject, self.after

    def is_like(self, other):
        return other is not None and other.kind == self.kind

    def __str__(self):
        lines = [f"scripts/money --replay '{write(self.history)}'"]
        lines += [f"    {self.day}, after {self.after}: {each}" for each in self.differences]
        return "\n".join(lines)


def _is_possible(account, move):
    try:
        model.make_move(deepcopy(account), move.name, *move.arguments)
    except Impossible:
        return False
    return True


class Written:
    """Moves that were written down. One that has become impossible is left out."""

    def __init__(self, history):
        self.history = history

    def moves(self, day, account):
        for move in self.history:
            if move.day == day and _is_possible(account(), move):
                yield move


class Drawn:
    """Moves drawn from a seed, among those that are possible at the time."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        # Each history leaves out some kinds of move, so that the rest meet more often.
        self._weights = [kind.weight * self._random.choice([0.02, 1, 2]) for kind in KINDS.values()]

    def moves(self, day, account):
        for _ in range(DAYS[day].moves + self._random.randint(-1, 1)):
            yield self._draw(day, account())
        decline = Move(day, "portal_card", ("declining",))
        due = self._random.random() < DAYS[day].declines and account().paying
        if due and _is_possible(account(), decline):
            yield decline
        last = Move(day, "cancel")
        if day == list(DAYS)[-1] and _is_possible(account(), last):
            yield last

    def _draw(self, day, account):
        while True:
            (name,) = self._random.choices(list(KINDS), self._weights)
            arguments = KINDS[name].arguments
            move = Move(day, name, tuple(self._random.sample(arguments, len(arguments[:1]))))
            if _is_possible(account, move):
                return move


class Player:
    def __init__(self, world, script):
        self.world, self.script = world, script
        self.person = Person()
        self.account = model.Account(datetime.now(UTC))
        self.history = []
        self.failure = None
        self._day = self._step = None

    def begin(self, day, step):
        """A step that all histories share."""
        self._day, self._step = day, step

    def moves(self):
        return self.script.moves(self._day, self._present)

    def _present(self):
        model.pass_time(self.account, datetime.now(UTC))
        return self.account

    def fail(self, differences):
        self.failure = Failure(tuple(self.history), self._day, self._step, tuple(differences))

    async def make(self, move):
        self.history.append(move)
        self._step = move.name
        await self._act(move.name, *move.arguments)

    async def probe(self):
        """One call, to see that the gate does what the account's record says."""
        if self.account.exists:
            await self._act("calls", "1")

    async def _act(self, name, *arguments):
        actor = ACTORS[KINDS[name].actor](self.world, self.person, deepcopy(self._present()))
        expected = model.make_move(self.account, name, *arguments)
        try:
            if actor.account.exists and self.person.key is None:
                await ACTORS["customer"](self.world, self.person, actor.account).make_first_key()
            found = await getattr(actor, name)(*arguments)
        except (Unexpected, Refused) as error:
            found = str(error)
        if found != expected:
            self.fail([Difference(f"answer to {name}", expected, found)])

    async def compare(self, notices, dead_letters, reconciled):
        """Returns the differences. If there are none, the model has taken in Stripe's books."""
        world, person, account = self.world, self.person, deepcopy(self._present())
        try:
            books = await reading.read_books(world, person)
        except Unexpected as error:
            return [Difference("books", "to read them", error)]
        in_stripe = model.read_books(account, books, reconciled)
        found = await self._view()
        expected = {"account": account.exists}
        if account.exists:
            expected |= model.view(account)
        wrong = [Difference(n, v, found.get(n)) for n, v in expected.items() if found.get(n) != v]
        wrong += in_stripe
        names = [each for each in (person.account_id, person.stripe_id) if each]
        told = {n.kind for n in notices if n.account_id in names or n.stripe_customer_id in names}
        if (wanted := model.notices.open_kinds(account)) != told:
            wrong.append(Difference("notices", sorted(wanted), sorted(told)))
        for letter in dead_letters:
            if any(name.encode() in letter["body"] for name in names):
                wrong.append(Difference("dead letter", None, letter["history"][0].get("detail")))
                break
        if not wrong:
            self.account = account
        return wrong

    async def _view(self):
        try:
            shown = await self.world.bus.request(ShowAccount(account=self.person.email))
        except Refused as refusal:
            if refusal.code != "not_found":
                raise
            return {"account": False}
        grant, subscription = shown.account.grant, shown.account.subscription
        self.person.account_id = grant.account_id
        live = await self.world.bus.request(ReadLiveUsage(account_id=grant.account_id))
        top_up = None
        if self.account.packs.has_set_top_up and not self.account.suspended:
            top_up = await ACTORS["buyer"](self.world, self.person, self.account).pack_of_top_up()
        return {
            "account": True,
            "balance": live.balance.units,
            "used this month": live.usage.month_calls,
            "top-up": top_up,
            "tier": grant.tier,
            "status": grant.status,
            "monthly quota": grant.limits.monthly_calls,
            "plan changes": grant.plan_changes,
            "next tier": subscription and subscription.next_tier,
            "period end": subscription
            and subscription.period_end
            and subscription.period_end.date(),
        }
