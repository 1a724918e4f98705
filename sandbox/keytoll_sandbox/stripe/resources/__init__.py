"""The endpoints of `/v1`, a module for each of Stripe's resources."""

from keytoll_sandbox.stripe.resources import (
    catalog,
    checkout_sessions,
    coupons,
    customers,
    events,
    invoice_items,
    invoices,
    payment_methods,
    payments,
    portal,
    schedules,
    setup_intents,
    subscriptions,
    webhook_endpoints,
)

ENDPOINTS = [
    *catalog.api,
    *checkout_sessions.api,
    *coupons.api,
    *customers.api,
    *events.api,
    *invoice_items.api,
    *invoices.api,
    *payment_methods.api,
    *payments.api,
    *portal.api,
    *schedules.api,
    *setup_intents.api,
    *subscriptions.api,
    *webhook_endpoints.api,
]
