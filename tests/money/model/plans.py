"""What is sold. The sandbox's keytoll.toml is written from this, and never read back."""

from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction


@dataclass(frozen=True)
class Tier:
    """Sums are in cents."""

    fee: int
    monthly_calls: int | None = None
    daily_calls: int | None = None
    overage: Fraction | None = None
    self_serve: bool = True


TIERS = {
    "free": Tier(0, monthly_calls=4),
    "small": Tier(3000, monthly_calls=6, overage=Fraction(20)),
    "daily": Tier(6000, daily_calls=8),
    "large": Tier(9000, monthly_calls=14, overage=Fraction(43, 4)),
    "agency": Tier(15000, daily_calls=20),
    "deal": Tier(50000, monthly_calls=8, overage=Fraction(35), self_serve=False),
    "prepaid": Tier(0, monthly_calls=0, self_serve=False),
}
SOLD = [name for name, tier in TIERS.items() if tier.self_serve]
PAID = [name for name in SOLD if TIERS[name].fee]

# Prices that the seller made in Stripe, and that belong to no tier.
CUSTOM_FEE = 4500
ADD_ON_FEE = 1000
COUPON_PERCENT = 20
FEES = {name: TIERS[name].fee for name in (*SOLD, "deal")} | {"custom": CUSTOM_FEE}


@dataclass(frozen=True)
class Pack:
    price: int
    units: int
    lasts: timedelta | None = None


PACKS = {"mini": Pack(200, 9, timedelta(days=20)), "big": Pack(600, 25)}
TOP_UP_BELOW = 4
TOP_UP_LIMIT = 700  # a month
TOP_UP_TRIES = 3
HOLDER_TIME = timedelta(hours=24)

# The route whose answer states its cost
JOB_COST, JOB_MAX_COST = 2, 7

MINIMUM_CHARGE = 50
GRACE = timedelta(days=3)
LONGEST_PROCESSING = timedelta(days=14)
CHECKOUT_LIFETIME = timedelta(hours=23)
DAYS_UNTIL_DUE = 10
