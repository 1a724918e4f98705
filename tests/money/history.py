"""The calendar that all histories share, and a history as text."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from tests.money.model import KINDS


@dataclass(frozen=True)
class Day:
    month: int
    day: int
    hour: int
    minute: int = 0
    moves: int = 1  # in a drawn history, on average
    webhooks: str = "normal"  # the stand-in's mode, from the step to this day until the next
    settle: bool = False
    empties_redis: bool = False  # before its moves
    declines: float = 0  # the share of drawn subscribers whose card stops working

    def in_year(self, year):
        return datetime(year, self.month, self.day, self.hour, self.minute, tzinfo=UTC)


# Each has an hour of its own, so that no period, grace or due date ends while moves are made.
# On the 1st the renewals are still drafts.
DAYS = {
    "jan10": Day(1, 10, 4, moves=3),
    "jan22": Day(1, 22, 6, webhooks="drop"),
    "jan31": Day(1, 31, 19, declines=0.4, empties_redis=True),
    "feb01": Day(2, 1, 0, 30),
    "feb02": Day(2, 2, 8),
    "feb06": Day(2, 6, 10, settle=True),
    "feb12": Day(2, 12, 11, webhooks="chaos", empties_redis=True),
    "feb24": Day(2, 24, 12, declines=0.2),
    "mar01": Day(3, 1, 0, 2, webhooks="drop"),
    "mar03": Day(3, 3, 13, empties_redis=True),
    "mar19": Day(3, 19, 14, settle=True),
    "apr04": Day(4, 4, 15),
}


class Move(NamedTuple):
    day: str
    name: str
    arguments: tuple[str, ...] = ()


def write(history):
    days = {move.day: [] for move in history}
    for move in history:
        days[move.day].append(" ".join([move.name, *move.arguments]))
    return "; ".join(f"{day}: {', '.join(moves)}" for day, moves in days.items())


def read(text):
    """As in "jan10: signup, tier small; feb02: calls 9"."""
    history = []
    for part in text.split(";"):
        day, _, moves = map(str.strip, part.partition(":"))
        if day not in DAYS:
            raise ValueError(f"{day!r} is not one of the days {', '.join(DAYS)}")
        for words in moves.split(","):
            name, *arguments = words.split() or [""]
            if name not in KINDS:
                raise ValueError(f"{name!r} is not one of the moves {', '.join(KINDS)}")
            if len(arguments) != len(KINDS[name].arguments[:1]):
                raise ValueError(f"{words.strip()!r} has the wrong number of arguments")
            history.append(Move(day, name, tuple(arguments)))
    return tuple(history)
