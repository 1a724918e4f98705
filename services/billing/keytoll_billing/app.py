"""What every handler is given."""

import asyncio
from weakref import WeakValueDictionary

from keytoll_billing.checkout.records import CheckoutRepository, ClaimRepository
from keytoll_billing.checkout.turnstile import Turnstile
from keytoll_billing.customers.records import CustomerRepository
from keytoll_billing.notices.records import NoticeRepository
from keytoll_billing.overage.intake import UsageIntake
from keytoll_billing.overage.records import AccrualRepository, LedgerRepository
from keytoll_billing.packs.records import PurchaseRepository
from keytoll_billing.reconcile.records import CursorRepository, EventRepository
from keytoll_billing.single_flight import SingleFlight
from keytoll_billing.stripe_api import Stripe
from keytoll_chassis.service import Chassis


class App:
    def __init__(self, chassis: Chassis, stripe: Stripe, turnstile: Turnstile) -> None:
        self.config = chassis.config
        self.sealer = chassis.sealer
        self.bus = chassis.bus
        self.store = store = chassis.store
        self.idempotency = chassis.idempotency
        self.stripe = stripe
        self.turnstile = turnstile
        self.intake = UsageIntake(chassis.bus)
        self.importing = asyncio.Lock()
        self.refreshes: WeakValueDictionary[str, SingleFlight] = WeakValueDictionary()
        self.accruals = AccrualRepository(store)
        self.checkouts = CheckoutRepository(store)
        self.claims = ClaimRepository(store)
        self.cursor = CursorRepository(store)
        self.customers = CustomerRepository(store)
        self.events = EventRepository(store)
        self.ledger = LedgerRepository(store)
        self.notices = NoticeRepository(store)
        self.purchases = PurchaseRepository(store)
