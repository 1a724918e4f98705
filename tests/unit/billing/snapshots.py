"""States of Stripe, written by hand."""

from datetime import UTC, datetime, timedelta

from keytoll_billing.customers.records import Customer
from keytoll_billing.stripe_api.models import (
    Invoice,
    Price,
    StripeSnapshot,
    StripeSubscription,
    SubscriptionItem,
)
from keytoll_billing.subscriptions.rules import decide
from keytoll_chassis.config import Config

NOW = datetime(2030, 3, 22, tzinfo=UTC)
DAY = timedelta(days=1)
CONFIG = Config.model_validate(
    {
        "site": {"name": "Example", "public_url": "https://api.example.com"},
        "tiers": {
            "free": {"price": "0", "monthly_calls": 10},
            "pro": {"price": "149", "daily_calls": 10, "stripe_prices": ["price_yearly"]},
            "growth": {"price": "249", "monthly_calls": 100},
            "agency": {"price": "399", "daily_calls": 100},
        },
    }
)
FREE, PRO, GROWTH, AGENCY = (
    Price(f"price_{name}", int(tier.price * 100), name) for name, tier in CONFIG.tiers.items()
)
YEARLY = Price("price_yearly", 9000, None, "year")
HAND_MADE = Price("price_by_hand", 7700, None)
REMOVED = Price("price_removed", 2900, "removed")


def subscription(*prices, status="active", **fields):
    items = tuple(SubscriptionItem(f"si_{n}", price) for n, price in enumerate(prices or [PRO]))
    times = {
        "started_at": NOW - 72 * DAY,
        "period_start": NOW - 12 * DAY,
        "period_end": NOW + 19 * DAY,
    }
    return StripeSubscription(
        **{
            "id": "sub_1",
            "customer_id": "cus_1",
            "status": status,
            "items": items,
            **times,
            **fields,
        }
    )


def invoice(status, reason="subscription_cycle", days_ago=0, total=14900, **fields):
    name = f"in_{reason}_{status}_{days_ago}"
    return Invoice(name, status, reason, total, NOW - days_ago * DAY, "sub_1", **fields)


def failed(days_ago=0):
    return invoice("open", days_ago=days_ago, attempted=True, retry_planned=True)


def change(status, old, new, days_ago=0, **fields):
    credited = (old,) if old.amount else ()
    charged = (new.id,) if new.amount else ()
    lines = {"credited": credited, "charged": charged, "prorated_at": NOW - days_ago * DAY}
    return invoice(
        status, "subscription_update", days_ago, new.amount - old.amount, **lines, **fields
    )


def new_customer(**fields):
    return Customer(id="acct_1", email="ann@example.com", stripe_id="cus_1", **fields)


def decided(stripe, *invoices, before=None, now=NOW):
    """`before` is an earlier decision."""
    customer = before.customer if before else new_customer()
    return decide(CONFIG, StripeSnapshot((stripe,), invoices), customer, now)


def kinds(decision):
    return sorted(notice.kind for notice in decision.notices)
