"""Whom one history is about, under the names by which each system knows them."""

from dataclasses import dataclass, field

from tests.customers import new_email
from tests.money.world import World


@dataclass
class Person:
    email: str = field(default_factory=new_email)
    key: str | None = None
    account_id: str | None = None
    stripe_id: str | None = None
    earlier_invoices: tuple = ()  # of the Stripe customers that have been deleted
    paid_packs: dict = field(default_factory=dict)  # totals by invoice, in the order of payment
    pages: dict = field(default_factory=dict)  # by pack, where its latest 402 said to pay


@dataclass
class Actor:
    world: World
    person: Person
    account: object  # the model's, as it was before the move
