"""The register of moves. A move changes an Account, and returns the answer that it must get."""

from collections.abc import Callable
from dataclasses import dataclass

DONE = "ok"  # the answer of Stripe, or of the bus, to a move that went through


class Impossible(Exception):
    """No one could make this move now. Raised before anything changes."""


@dataclass(frozen=True)
class Kind:
    actor: str
    rule: Callable
    weight: int  # how often it is drawn, among the moves that are possible
    arguments: tuple[str, ...]


KINDS = {}


def move(weight, arguments=()):
    def register(rule):
        actor = rule.__module__.rpartition(".")[2]
        KINDS[rule.__name__] = Kind(actor, rule, weight, tuple(map(str, arguments)))
        return rule

    return register


def need(condition):
    if not condition:
        raise Impossible
    return condition
