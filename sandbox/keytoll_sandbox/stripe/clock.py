"""The time that Stripe stamps on what it does."""

import time


def now() -> int:
    return int(time.time())
