"""A sandbox that sells the model's tiers, and whose Python processes share a clock that can jump.

The servers keep the real time. It is always behind, so none of them expires anything early.
"""

import os
import socket
import time
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import psutil
import time_machine

from tests.money.model.plans import GRACE, JOB_COST, JOB_MAX_COST, PACKS, TIERS
from tests.stack import Stack
from tests.waiting import wait_for

_POLICY = f"""
site = {{ name = "Money", public_url = "http://127.0.0.1:8000" }}
upstream = {{ url = "http://127.0.0.1:9000" }}
mail = {{ sender = "hello@example.com", per_second = 1000 }}
signup = {{ tier = "free" }}
checkout = {{ min_seconds = 0 }}
sign_in = {{ min_seconds = 0 }}
key_styles.secret = {{ prefix = "key_", encoding = "hex", length = 48 }}
bus = {{ retry_delays = [0.2], request_seconds = 60, provider_seconds = 120 }}

routes = [{{ match = "POST /v1/jobs", cost = {JOB_COST}, max_cost = {JOB_MAX_COST} }}]

[billing]
grace_days = {GRACE.days}
# The longest, so that only a history reconciles. Another round would hide a webhook's failure.
reconcile_seconds = {400 * 86400}
reconcile_per_second = 100

[limits]
checkout_per_client = 1000000
magic_link_per_client = 1000000
checkout_per_address = 1000000
magic_link_per_address = 1000000
signup_per_client = 1000000
anonymous_per_minute = 1000000
account_per_minute = 1000000
"""


def config_text():
    lines = [_POLICY]
    for name, tier in TIERS.items():
        lines += [f"[tiers.{name}]", f'price = "{Decimal(tier.fee) / 100}"', 'key_style = "secret"']
        lines.append(f"self_serve = {str(tier.self_serve).lower()}")
        for limit in ("monthly_calls", "daily_calls"):
            if (calls := getattr(tier, limit)) is not None:
                lines.append(f"{limit} = {calls}")
        if price := tier.overage:
            lines.append(f'overage = "{Decimal(price.numerator) / price.denominator / 100}"')
    for name, pack in PACKS.items():
        lines += [f"[packs.{name}]", f'price = "{pack.price / 100:.2f}"', f"units = {pack.units}"]
        if pack.lasts:
            lines.append(f"expires_days = {pack.lasts.days}")
    return "\n".join(lines)


class Clock:
    """Moves this process's clock with the sandbox's, which `clock/sitecustomize.py` moves."""

    def __init__(self, folder, traveller):
        self._folder, self._traveller, self._offset = folder, traveller, 0
        folder.mkdir(parents=True, exist_ok=True)
        self._set(0)

    def jump_to(self, moment):
        seconds = int(moment.timestamp() - time.time())
        assert seconds > 0, f"The clock is past {moment} already: the machine is too slow."
        self._set(self._offset + seconds)
        wait_for(self._is_followed, 60, "every process to take the new time")

    def _set(self, offset):
        (self._folder / "draft").write_text(str(offset))
        (self._folder / "draft").replace(self._folder / "offset")
        self._traveller.shift(offset - self._offset)
        self._offset = offset

    def _is_followed(self):
        living = [p for p in self._folder.glob("*.taken") if psutil.pid_exists(int(p.stem))]
        return living and all(path.read_text() == str(self._offset) for path in living)


@contextmanager
def running(directory, source=()):
    """Yields a Stack, its Clock, and the socket on which it expects the seller's API.

    The folders in `source` come first on its PYTHONPATH.
    """
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        time_machine.travel(time.time()) as traveller,
    ):
        time.time()  # it ticks only from its first reading
        clock = Clock(directory / "clock", traveller)
        path = [Path(__file__).parent / "clock", *source, os.environ.get("PYTHONPATH")]
        stack = Stack(directory)
        try:
            stack.start(
                config_text(),
                workers=1,
                upstream=f"http://127.0.0.1:{listener.getsockname()[1]}",
                MONEY_CLOCK=str(directory / "clock"),
                PYTHONPATH=os.pathsep.join(str(each) for each in path if each),
            )
            yield stack, clock, listener
        finally:
            stack.stop()
