"""What each client was told, and what was there at the end. It holds no secret.

Times are seconds on the monotonic clock.
"""

from collections import Counter
from dataclasses import dataclass, field

NO_ANSWER = 0


@dataclass
class Fault:
    target: str
    kind: str
    victims: list[str]
    began: float
    ended: float = float("inf")  # when the target, or its successor, served again
    recovered: float | None = None  # for a server: when account routes worked again
    loses_data: bool = False  # its process was killed, or another took its place


@dataclass
class Call:
    """A call to the seller's API."""

    key_id: str
    gateway: str
    began: float
    ended: float
    status: int
    error: str | None = None


@dataclass
class Change:
    """A change that was answered as done. Each answer under its Idempotency-Key is kept."""

    kind: str
    answered: float
    made: list[str] = field(default_factory=list)  # the id of the key in each answer
    ended_key: str | None = None


@dataclass
class Customer:
    email: str
    tier: str | None = None  # None if it never paid
    quota: int = 0
    overage_cents: int | None = None
    cancelled: bool = False
    renewals: int = 0
    links_asked: int = 0
    keys: list[str] = field(default_factory=list)  # the ids of all that it was given
    changes: list[Change] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    stuck: str | None = None  # why it could not do all that it came for

    def count(self, kind):
        return sum(change.kind == kind for change in self.changes)

    @property
    def ended_keys(self):
        """When each was answered as ended, by its id."""
        return {each.ended_key: each.answered for each in self.changes if each.ended_key}


@dataclass
class History:
    customers: list[Customer] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    steady_calls: list[Call] = field(default_factory=list)  # one at a time for each gateway
    answers: Counter = field(default_factory=Counter)  # of Keytoll's own routes, by status
    crashes: list[str] = field(default_factory=list)  # processes that died of no fault


@dataclass
class CustomerState:
    """What Stripe, the accounts database and the inbox hold for one address."""

    stripe_customers: int = 0
    subscriptions: list[str] = field(default_factory=list)  # their statuses
    invoices: Counter = field(default_factory=Counter)  # by billing reason
    overage_cents: int = 0
    accounts: list[tuple[str, str]] = field(default_factory=list)  # tier and status
    live_keys: list[str] = field(default_factory=list)
    last_call: Call | None = None  # with its newest key, once all had settled
    mails: Counter = field(default_factory=Counter)  # by template


@dataclass
class FinalState:
    customer_states: dict[str, CustomerState] = field(default_factory=dict)  # by address
    unhandled: dict[str, int] = field(default_factory=dict)  # by queue, outbox or the like
    exposed: dict[str, int] = field(default_factory=dict)  # secrets found, by dump
    replayed: int = 0
