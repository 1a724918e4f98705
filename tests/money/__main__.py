"""Runs seeded histories against a sandbox, and compares each step with the model of the money."""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.money import history, sandbox, shrink
from tests.money.actors import ACTORS
from tests.money.batch import Batch
from tests.money.model import KINDS
from tests.money.player import Drawn, Written
from tests.money.regressions import REGRESSIONS
from tests.money.world import connected


def options():
    parser = argparse.ArgumentParser(prog="scripts/money", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--histories", type=int, help="how many to draw; 40 unless there is --replay")
    add("--replay", action="append", default=[], metavar="HISTORY", help="as a failure prints it")
    add("--regressions", action="store_true", help="also run the histories that once failed")
    add("--shrink", type=int, default=5, metavar="N", help="the most kinds of failure to shrink")
    add("--source", type=Path, action="append", default=[], help="run the packages in this folder")
    add("--keep", action="store_true", help="keep the sandbox's folder even if all pass")
    given = parser.parse_args()
    if given.histories is None:
        given.histories = 0 if given.replay else 40
    if given.regressions:
        given.replay += REGRESSIONS.values()
    try:
        given.replay = [history.read(text) for text in given.replay]
    except ValueError as error:
        parser.error(str(error))
    return given


def say(news):
    print(news, flush=True)


def count_moves(players):
    made = Counter(move.name for player in players for move in player.history)
    for actor in ACTORS:
        counts = [f"{name} {made[name]}" for name in KINDS if KINDS[name].actor == actor]
        say(f"{actor}: {', '.join(counts)}")
    return made.total()


async def run(stack, clock, listener, given):
    async with connected(stack, clock, listener) as world:
        drawn = [Drawn(f"{given.seed}/{n}") for n in range(given.histories)]
        batch, began = Batch(world, [*map(Written, given.replay), *drawn], say), time.monotonic()
        await batch.run()
        failures = [player.failure for player in batch.players if player.failure]
        moves, seconds = count_moves(batch.players), time.monotonic() - began
        say(f"{len(failures)} of {len(batch.players)} failed: {moves} moves in {seconds:.0f} s")
        for player, written in zip(batch.players, given.replay, strict=False):
            if not player.failure and tuple(player.history) != written:
                say(f"Not every move was possible in: {history.write(written)}")
                return False
        failures.sort(key=lambda failure: len(failure.history))
        kinds = {failure.kind: failure for failure in reversed(failures)}
        if chosen := list(kinds.values())[::-1][: given.shrink]:
            await shorten(world, batch, chosen)
        return not failures


async def shorten(world, batch, failures):
    last_day = max((failure.day for failure in failures), key=list(history.DAYS).index)

    async def run_all(histories):
        nonlocal batch
        say(f"Trying {len(histories)} shorter histories")
        await batch.clear_away()
        batch = Batch(world, map(Written, histories))
        await batch.run(last_day)
        return [player.failure for player in batch.players]

    shortest = await shrink.shrink(failures, run_all)
    say("The shortest:")
    for failure in shortest:
        say(failure)


def main():
    given, passed = options(), False
    directory = Path(tempfile.mkdtemp(prefix="keytoll-money-"))
    try:
        with sandbox.running(directory, [each.resolve() for each in given.source]) as running:
            passed = asyncio.run(run(*running, given))
    finally:
        if passed and not given.keep:
            shutil.rmtree(directory)
        else:
            say(f"The logs are in {directory / 'logs'}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
