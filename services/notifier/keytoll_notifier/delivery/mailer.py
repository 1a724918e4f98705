"""Getting one message's mail to the provider: once, in its turn, and never too late."""

import asyncio
import itertools
from dataclasses import dataclass
from datetime import datetime

import structlog
from prometheus_client import Counter
from pymongo.errors import PyMongoError

from keytoll_chassis import clock, context
from keytoll_chassis.storage.leases import Lease, Leases
from keytoll_contracts.notifier import Mail
from keytoll_notifier.composing.composer import Composer
from keytoll_notifier.composing.emails import Email
from keytoll_notifier.delivery.records import LatestNoticesRepository, MailingRepository
from keytoll_notifier.providers.interface import Deferred, Provider, Rejected, Throttled
from keytoll_notifier.rate_limit.limiter import RateLimiter, Urgency

log = structlog.get_logger()

_SENT = Counter("keytoll_mails_sent", "Mails that the provider took.", ["template"])

_SEND_SECONDS = 30
# With less time than this, the provider might take a mail after its caller was told otherwise.
_MIN_SECONDS = 0.5
# Well under the half hour for which RabbitMQ lets a consumer hold a message.
_TURN_SECONDS = 300
_THROTTLED_TRIES = 3
_MAX_PAUSE_SECONDS = 3600


class TooLate(Exception):
    def __init__(self) -> None:
        super().__init__("The link or the caller's deadline lapsed before the mail could go.")


@dataclass(frozen=True)
class Mailer:
    composer: Composer
    mailings: MailingRepository
    leases: Leases
    limiter: RateLimiter
    provider: Provider
    history: LatestNoticesRepository

    async def deliver(self, mail: Mail, urgency: Urgency) -> None:
        """Raises TooLate, NotSent, or Unprocessable for a mail that cannot be written."""
        envelope = context.envelope()
        deadline = min(filter(None, (mail.not_after, envelope.deadline)), default=None)
        async with self.leases.hold(f"mail:{envelope.id}") as lease:
            earlier = await self.mailings.find(envelope.id)
            if (earlier and earlier.sent_at) or await self.mailings.is_erased(mail.account_id):
                return
            if await self.history.outdates(mail, envelope.time):
                await self.mailings.discard(envelope.id)
                log.info(
                    "dropped an outdated notice", template=mail.template, account_id=mail.account_id
                )
                return
            _seconds_until(deadline)  # raises TooLate, so that a lapsed link is never unsealed
            email = self.mailings.email_in(earlier)
            if email is None:
                email = self.composer.compose(mail, envelope)
                if urgency is not Urgency.NOW:  # that is never retried, so it needs no draft
                    await self.mailings.keep(envelope.id, email, mail)
            try:
                await self._send(email, urgency, deadline, lease)
            except (Rejected, TooLate):
                # A replay then writes it anew, with whatever the operator has put right.
                await self.mailings.discard(envelope.id)
                raise
            _SENT.labels(mail.template).inc()
            log.info("mail sent", template=mail.template, account_id=mail.account_id)
            try:
                await self.mailings.mark_sent(envelope.id)
                await self.history.record_sent(mail, envelope.time)
            except PyMongoError as error:  # to fail now would send it again
                log.warning("a sent mail was not recorded", error=type(error).__name__)

    async def _send(
        self, email: Email, urgency: Urgency, deadline: datetime | None, lease: Lease
    ) -> None:
        for attempt in itertools.count(1):
            await self._wait_for_turn(email.to, urgency, deadline)
            await lease.confirm()
            try:
                await self.provider.send(email, min(_SEND_SECONDS, _seconds_until(deadline)))
                return
            except Throttled as throttled:
                await self.limiter.pause(min(throttled.seconds, _MAX_PAUSE_SECONDS))
                if attempt == _THROTTLED_TRIES or throttled.seconds > _seconds_until(deadline):
                    raise

    async def _wait_for_turn(self, to: str, urgency: Urgency, deadline: datetime | None) -> None:
        seconds = min(_TURN_SECONDS, _seconds_until(deadline) - _MIN_SECONDS)
        try:
            await asyncio.wait_for(self.limiter.turn(urgency, to), seconds)
        except TimeoutError:
            if seconds < _TURN_SECONDS:
                raise TooLate from None
            raise Deferred("Mail is held up by mail.per_second or the provider's limit.") from None


def _seconds_until(deadline: datetime | None) -> float:
    """Raises TooLate if they are too few to send a mail in."""
    seconds = (deadline - clock.now()).total_seconds() if deadline else float("inf")
    if seconds < _MIN_SECONDS:
        raise TooLate
    return seconds
