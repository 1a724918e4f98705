"""When a checkout may charge only for the rest of the month. No I/O."""

from datetime import datetime

from keytoll_billing import months
from keytoll_catalog import currencies
from keytoll_catalog.money import to_micros
from keytoll_catalog.plans import Tier


def can_prorate(tier: Tier, currency: str, opens_at: datetime, expires_at: datetime) -> bool:
    """Checkout refuses a total under Stripe's smallest charge, whenever the link is paid.

    Such a checkout charges a whole month, and the unused part is credited on the 1st.
    """
    month_end = months.start_of_next_month(opens_at)
    month = (month_end - months.start_of_month(opens_at)).total_seconds()
    left = (month_end - expires_at).total_seconds()
    fee = currencies.chargeable(to_micros(tier.price), currency)
    return fee * int(left) // int(month) > currencies.minimum_charge(currency)
