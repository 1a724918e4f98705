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
}
SOLD = [name for name, tier in TIERS.items() if tier.self_serve]
PAID = [name for name in SOLD if TIERS[name].fee]

# Prices that the seller made in Stripe, and that belong to no tier.
CUSTOM_FEE = 4500
ADD_ON_FEE = 1000
COUPON_PERCENT = 20
FEES = {name: tier.fee for name, tier in TIERS.items()} | {"custom": CUSTOM_FEE}

MINIMUM_CHARGE = 50
GRACE = timedelta(days=3)
LONGEST_PROCESSING = timedelta(days=14)
CHECKOUT_LIFETIME = timedelta(hours=23)
DAYS_UNTIL_DUE = 10
