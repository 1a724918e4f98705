"""What every handler is given."""

import asyncio
from contextlib import AbstractAsyncContextManager
from weakref import WeakValueDictionary

from keytoll_billing.intake import UsageIntake
from keytoll_billing.notices.records import NoticeRepository
from keytoll_billing.records import Accrual, Checkout, Claim, Customer, Entry, Round, StripeEvent
from keytoll_billing.stripe_api import Stripe
from keytoll_billing.turns import SharedTurn
from keytoll_billing.turnstile import Turnstile
from keytoll_chassis.leases import Lease
from keytoll_chassis.service import Chassis


class App:
    def __init__(self, chassis: Chassis, stripe: Stripe, turnstile: Turnstile) -> None:
        self.config = chassis.config
        self.sealer = chassis.sealer
        self.bus = chassis.bus
        self.store = store = chassis.store
        self.outcomes = chassis.outcomes
        self.stripe = stripe
        self.turnstile = turnstile
        self.intake = UsageIntake(chassis.bus)
        self.linking = asyncio.Lock()
        self.looks: WeakValueDictionary[str, SharedTurn] = WeakValueDictionary()
        self.accruals = store.collection(Accrual)
        self.checkouts = store.collection(Checkout)
        self.claims = store.collection(Claim)
        self.customers = store.collection(Customer)
        self.events = store.collection(StripeEvent)
        self.ledger = store.collection(Entry)
        self.notices = NoticeRepository(store)
        self.rounds = store.collection(Round)

    def lease(self, account_id: str) -> AbstractAsyncContextManager[Lease]:
        """One reader and writer of a customer at a time, so an old read never lands last."""
        return self.store.leases.hold(f"customer:{account_id}")
