"""Calling Stripe at a pace."""

import asyncio
import time

import stripe

from keytoll_billing.stripe_api import Connection


async def test_bulk_work_shares_one_pace_and_holds_up_no_one_else():
    connection, times = Connection(stripe.StripeClient("sk_test_unused")), {}

    async def call(name):
        async def note():
            times[name] = time.monotonic()

        await connection.call(note)

    began = time.monotonic()
    with connection.paced(50):
        bulk = asyncio.gather(*(call(number) for number in range(11)))
    await asyncio.gather(bulk, asyncio.create_task(call("a customer")))
    assert times[10] - began >= 0.199
    assert times["a customer"] < times[10]
