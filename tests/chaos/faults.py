"""Choosing a run's faults from its seed, and injecting them."""

import asyncio
import signal
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

import psutil

from tests.chaos.deployment import BOOT_SECONDS, SERVERS, replicas
from tests.chaos.history import Fault
from tests.stack import SERVICES

PROVIDER_FAULTS = {
    ("stripe", "refuse"): {"status": 500},
    ("stripe", "lose answers"): {"status": 500, "after": True, "remember": True},
    ("stripe", "stall"): {"delay": 5},
    ("mail", "refuse"): {"status": 500},
    ("mail", "stall"): {"delay": 5},
}
_SIGNALS = {"kill": signal.SIGKILL, "restart": signal.SIGTERM}
_CUT_OFF_SECONDS = 2


@dataclass(frozen=True)
class PlannedFault:
    target: str
    kind: str
    seconds: float
    replicas: slice  # which of a service's two


def choose(random, count, cluster):
    """Rounds of one fault, or of two at once. Every run of three or more kills each server."""
    first = [(server, "kill") for server in SERVERS]
    if cluster:
        first.append(("redis", "cut off and kill"))
    every = [(t, k) for t in (*SERVICES, *SERVERS) for k in ("kill", "freeze", "restart")]
    every += PROVIDER_FAULTS
    rest = [each for each in every if each not in first]
    deck = first + random.sample(rest, len(rest))
    while len(deck) < count:
        deck += random.sample(every, len(every))
    rounds = []
    for target, kind in random.sample(deck[:count], count):
        # Some outlast a lease, a request's deadline and every retry.
        seconds = random.choice([1, 2, 3, 6])
        planned = PlannedFault(
            target, kind, seconds, random.choice([slice(1), slice(1, 2), slice(2)])
        )
        if rounds and _may_join(rounds[-1], planned) and random.random() < 0.4:
            rounds[-1].append(planned)
        else:
            rounds.append([planned])
    return rounds


def _may_join(planned_faults, planned):
    targets = {planned.target, *(each.target for each in planned_faults)}
    # A gateway's memory is what restores the revocations that Redis forgets.
    return len(planned_faults) == 1 and len(targets) == 2 and targets != {"gateway", "redis"}


async def until(condition, what, seconds=BOOT_SECONDS):
    """The first truthy value of a condition that blocks."""
    deadline = time.monotonic() + seconds
    while not (value := await asyncio.to_thread(condition)):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        await asyncio.sleep(0.3)
    return value


class FaultInjector:
    def __init__(self, deployment, http, history, round_trip):
        self._deployment, self._http, self._history = deployment, http, history
        self._round_trip = round_trip
        self._ended = Counter()

    async def inject(self, planned_faults):
        """Returns once everything has recovered."""
        await asyncio.gather(*map(self._inject_one, planned_faults))
        for name in (name for service in SERVICES for name in replicas(service)):
            await until(self._deployment.programs[name].is_ready, name)

    def crashes(self):
        return sorted(self._deployment.restarts - self._ended)

    async def _inject_one(self, planned):
        group = self._deployment.groups.get(planned.target)
        if group:
            victims = [await until(group.leader, f"a leader of {planned.target}")]
        else:
            victims = (
                replicas(planned.target)[planned.replicas] if planned.target in SERVICES else []
            )
        fault = Fault(planned.target, planned.kind, victims, time.monotonic())
        fault.loses_data = "kill" in planned.kind or self._deployment.cluster
        self._history.faults.append(fault)
        print(
            f"{fault.began:.1f}  {planned.kind} {' '.join(victims) or planned.target}", flush=True
        )
        if not victims:
            await self._fail_provider(planned)
        elif planned.kind == "freeze":
            await self._freeze(planned, fault)
        elif planned.kind in _SIGNALS:
            await self._end(planned, fault, _SIGNALS[planned.kind])
        else:
            await self._cut_off_and_kill(planned, fault, group)
        for name in victims:
            await until(self._deployment.programs[name].is_ready, name)
        fault.ended = min(fault.ended, time.monotonic())
        if group:
            await self._recover(fault)
            await until(group.is_whole, f"all of {planned.target}")

    async def _fail_provider(self, planned):
        url = f"{getattr(self._deployment, planned.target)}/_sandbox/fault"
        fault = PROVIDER_FAULTS[planned.target, planned.kind]
        async with self._http.put(url, json=fault, raise_for_status=True):
            await asyncio.sleep(planned.seconds)
        async with self._http.delete(url, raise_for_status=True):
            pass

    async def _freeze(self, planned, fault):
        self._signal(fault.victims, signal.SIGSTOP)
        await self._keep_down(planned, fault)
        if self._deployment.cluster and planned.target == "rabbitmq":
            # A node that thaws never saw itself in the minority, and stays partitioned.
            await self._end(planned, fault, signal.SIGKILL)
        else:
            self._signal(fault.victims, signal.SIGCONT)

    async def _end(self, planned, fault, number, once_dead=lambda: None):
        deployment = self._deployment
        self._ended.update(fault.victims)
        pids = {name: deployment.pid(name) for name in fault.victims}
        with ExitStack() as holds:
            for name in fault.victims:
                holds.enter_context(deployment.held(name))
            self._signal(fault.victims, number)
            await until(lambda: not any(map(psutil.pid_exists, pids.values())), "an exit", 60)
            once_dead()
            await self._keep_down(planned, fault)
        await until(lambda: all(deployment.pid(n) != pid for n, pid in pids.items()), "a restart")

    async def _cut_off_and_kill(self, planned, fault, sentinels):
        """The primary takes writes that its replica never sees, and then dies."""
        (primary,) = fault.victims
        replica = [sentinels.replica_of(primary)]
        self._signal(replica, signal.SIGSTOP)
        sentinels.clients[primary].client_kill_filter(_type="replica")
        await asyncio.sleep(_CUT_OFF_SECONDS)
        await self._end(
            planned, fault, signal.SIGKILL, lambda: self._signal(replica, signal.SIGCONT)
        )

    async def _keep_down(self, planned, fault):
        """A cluster's victim stays away until the services have failed over by themselves."""
        if not (self._deployment.cluster and planned.target in SERVERS):
            await asyncio.sleep(planned.seconds)
            return
        if planned.target == "redis":
            leader = self._deployment.groups["redis"].leader
            await until(lambda: leader() not in (None, *fault.victims), "a new primary")
            fault.ended = time.monotonic()
        await self._recover(fault)

    async def _recover(self, fault):
        if fault.recovered is None:
            await asyncio.wait_for(self._round_trip(), BOOT_SECONDS)
            fault.recovered = time.monotonic()

    def _signal(self, names, number):
        for name in names:
            self._deployment.signal(name, number)
