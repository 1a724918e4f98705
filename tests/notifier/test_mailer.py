"""Replicas in one process, on a real MongoDB, with a database and a provider of their own."""

import asyncio
import secrets
import time
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest
from structlog.testing import capture_logs

from keytoll_chassis import clock, context, jobs
from keytoll_chassis.errors import Refused, Unprocessable
from keytoll_chassis.messaging.bus import wrap
from keytoll_chassis.sealing import Sealer
from keytoll_chassis.storage.leases import Leases
from keytoll_chassis.storage.mongo import Database
from keytoll_contracts.notifier import Mail, SendLink, SendNotice, SendNow
from keytoll_notifier.composing.composer import Composer
from keytoll_notifier.composing.rendering import Templates
from keytoll_notifier.delivery import handlers
from keytoll_notifier.delivery.mailer import Mailer
from keytoll_notifier.delivery.records import (
    LatestNoticesRepository,
    MailingRepository,
)
from keytoll_notifier.providers.interface import Deferred
from keytoll_notifier.rate_limit.limiter import RateLimiter, Urgency
from keytoll_notifier.rate_limit.records import NextTurnRepository
from tests.notifier.post_offices import SENDER, resend_office, smtp_office

SEALER = Sealer([secrets.token_hex(32)])
HANDLERS = {
    SendNotice: handlers.send_notice,
    SendLink: handlers.send_link,
    SendNow: handlers.send_now,
}


def later(seconds):
    return clock.now() + timedelta(seconds=seconds)


def notice(to="ann@example.com"):
    return wrap(SendNotice(mail=Mail(to=to, template="signup_refused")))


def link(kind=SendLink, lasts=900, deadline=None):
    sealed = SEALER.seal("https://example.com/?token=opensesame")
    mail = Mail(
        to="ann@example.com", template="sign_in", sealed_link=sealed, not_after=later(lasts)
    )
    return wrap(kind(mail=mail), later(deadline) if deadline else None)


def handle(mailer, envelope):
    async def run():
        context.incoming.set(envelope)
        (kind,) = (kind for kind in HANDLERS if envelope.type == kind.TYPE)
        await HANDLERS[kind](mailer, kind.model_validate(envelope.data))

    return asyncio.create_task(run())


@pytest.fixture
def database(stack):
    name = f"notifier_test_{secrets.token_hex(4)}"
    yield stack.mongo[name]
    stack.mongo.drop_database(name)


@pytest.fixture
async def smtp(tmp_path):
    """It has no idempotency of its own to hide a second send."""
    async with smtp_office(tmp_path) as office:
        yield office


@pytest.fixture
async def resend(tmp_path):
    async with resend_office(tmp_path) as office:
        yield office


@pytest.fixture
async def replica(stack, database, connect, configure):
    async with AsyncExitStack() as running:

        async def replica(office, per_second=1000, name="Example API"):
            records = Database(stack.info["mongodb"], database.name)
            running.callback(records.close)
            limiter = RateLimiter(NextTurnRepository(records), per_second)
            await running.enter_async_context(jobs.running(limiter.run()))
            composer = Composer(Templates(configure({"name": name})), SEALER, SENDER, None)
            mailings = MailingRepository(records, SEALER)
            provider = await connect(office.settings)
            history = LatestNoticesRepository(records)
            return Mailer(composer, mailings, Leases(records), limiter, provider, history)

        yield replica


async def test_replicas_that_race_send_one_mail(replica, smtp):
    mailers, message = [await replica(smtp), await replica(smtp)], notice()
    await asyncio.gather(*(handle(mailer, message) for mailer in mailers * 3))
    await handle(mailers[0], message)

    assert len(await smtp.mails()) == 1


async def test_a_retry_sends_the_first_attempts_words_and_keeps_them_sealed(
    replica, smtp, database
):
    message = link()
    await smtp.fail_once(for_good=False)
    with pytest.raises(Deferred):
        await handle(await replica(smtp, name="Before"), message)
    waiting = database.mailings.find_one()
    await handle(await replica(smtp, name="After"), message)

    assert [mail["subject"] for mail in await smtp.mails()] == ["Sign in to Before"]
    assert "opensesame" not in str(waiting) and "example.com" not in str(waiting)
    assert database.mailings.find_one()["sealed_letter"] is None


async def test_a_replay_after_a_refusal_has_the_operators_fix(replica, smtp):
    message = link()
    await smtp.fail_once(for_good=True)
    with pytest.raises(Unprocessable, match="refused the recipient"):
        await handle(await replica(smtp, name="Before"), message)
    await handle(await replica(smtp, name="After"), message)

    assert [mail["subject"] for mail in await smtp.mails()] == ["Sign in to After"]


async def test_a_link_that_lapses_in_the_line_is_dropped(replica, smtp, database):
    mailer = await replica(smtp)
    await mailer.limiter.pause(60)
    with capture_logs() as logs:
        await handle(mailer, link(lasts=1))
    database.pace.delete_many({})
    await handle(mailer, notice("bob@example.com"))

    assert [mail["to"] for mail in await smtp.mails()] == ["bob@example.com"]
    assert [line["event"] for line in logs] == ["dropped a lapsed link"]


async def test_send_now_is_refused_if_its_turn_comes_too_late(replica, smtp, database):
    mailer = await replica(smtp)
    await mailer.limiter.pause(60)
    with pytest.raises(Refused, match="email_delivery_failed"):
        await handle(mailer, link(SendNow, deadline=1))

    assert await smtp.mails() == []
    assert database.mailings.count_documents({}) == 0


async def test_send_now_does_not_outwait_its_caller(replica, smtp):
    mailer = await replica(smtp)
    await smtp.stall()
    with pytest.raises(Refused, match="email_delivery_failed"):
        await asyncio.wait_for(handle(mailer, link(SendNow, deadline=1)), 10)


async def test_a_link_overtakes_a_backlog_of_notices(replica, smtp):
    mailer = await replica(smtp, per_second=10)
    backlog = [handle(mailer, notice()) for _ in range(20)]
    await asyncio.wait(backlog, return_when=asyncio.FIRST_COMPLETED)
    await handle(mailer, link())
    overtaken = [task for task in backlog if task.cancel()]
    await asyncio.gather(*backlog, return_exceptions=True)

    assert len(overtaken) >= 5


async def test_turns_go_by_urgency(replica, smtp):
    limiter, served = (await replica(smtp)).limiter, []

    async def wait(urgency):
        await limiter.turn(urgency)
        served.append(urgency)

    arrivals = [Urgency.NOTICE, Urgency.NOTICE, Urgency.LINK, Urgency.NOTICE, Urgency.NOW]
    await asyncio.gather(*map(wait, arrivals))

    assert served == sorted(arrivals)


async def test_replicas_share_one_rate(replica, smtp):
    limiters = [(await replica(smtp, per_second=10)).limiter for _ in range(3)]
    await limiters[0].turn(Urgency.LINK)
    started = time.monotonic()
    await asyncio.gather(*(limiter.turn(Urgency.LINK) for limiter in limiters * 3))

    assert time.monotonic() - started >= 0.8


async def test_waits_as_long_as_a_429_asks(replica, resend):
    mailer = await replica(resend)
    await resend.fault(status=429, count=1)
    started = time.monotonic()
    await handle(mailer, link(SendNow, deadline=10))

    assert time.monotonic() - started >= 1
    assert len(await resend.mails()) == 1


async def test_one_recipients_backlog_does_not_hold_up_anothers_mail(
    replica, smtp, database, monkeypatch
):
    mailer, waiting = await replica(smtp, per_second=20), asyncio.Queue()
    turn = mailer.limiter.turn

    async def noted_turn(*arguments):
        waiting.put_nowait(arguments)
        await turn(*arguments)

    monkeypatch.setattr(mailer.limiter, "turn", noted_turn)
    await mailer.limiter.pause(60)
    sends = []
    for to in ["busy@example.com"] * 8 + ["bob@example.com"]:
        sends.append(handle(mailer, notice(to)))
        await waiting.get()
    database.pace.delete_many({})
    await asyncio.gather(*sends)

    # Second in the line. Mails that are under way together may arrive in any order.
    assert "bob@example.com" in [mail["to"] for mail in await smtp.mails()][:5]
