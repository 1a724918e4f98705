"""The only code that knows Stripe's SDK. It takes and gives ids and plain values."""

from keytoll_billing.stripe_api import metadata as marks  # its name in release 0.1
from keytoll_billing.stripe_api.cards import Cards
from keytoll_billing.stripe_api.checkouts import Checkouts
from keytoll_billing.stripe_api.connection import (
    Connection,
    Declined,
    Misconfigured,
    Rejected,
    StripeDown,
)
from keytoll_billing.stripe_api.customers import Customers
from keytoll_billing.stripe_api.events import Events
from keytoll_billing.stripe_api.invoices import Invoices
from keytoll_billing.stripe_api.packs import Packs
from keytoll_billing.stripe_api.portal import Portal
from keytoll_billing.stripe_api.prices import Prices
from keytoll_billing.stripe_api.schedules import Schedules
from keytoll_billing.stripe_api.subscriptions import Subscriptions

__all__ = ["Connection", "Declined", "Misconfigured", "Rejected", "Stripe", "StripeDown", "marks"]


class Stripe:
    def __init__(self, connection: Connection) -> None:
        self.paced = connection.paced
        self.cards = Cards(connection)
        self.checkouts = Checkouts(connection)
        self.customers = Customers(connection)
        self.events = Events(connection)
        self.packs = Packs(connection)
        self.portal = Portal(connection)
        self.prices = Prices(connection)
        self.invoices = Invoices(connection, self.prices)
        self.schedules = Schedules(connection, self.prices)
        self.subscriptions = Subscriptions(connection, self.schedules)
