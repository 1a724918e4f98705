"""The notifier's three commands, and what a failure means for each."""

import structlog
from pymongo.errors import PyMongoError

from keytoll_chassis.errors import Refused, Unavailable, Unprocessable
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.base import Done
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.notifier import Mail, SendLink, SendNotice, SendNow
from keytoll_contracts.support import EraseRecipient
from keytoll_notifier.delivery.mailer import Mailer, TooLate
from keytoll_notifier.providers.interface import NotSent, Rejected
from keytoll_notifier.rate_limit.limiter import Urgency

log = structlog.get_logger()


@handler
async def send_notice(mailer: Mailer, command: SendNotice) -> None:
    await _send_or_retry(mailer, command.mail, Urgency.NOTICE)


@handler
async def send_link(mailer: Mailer, command: SendLink) -> None:
    await _send_or_retry(mailer, command.mail, Urgency.LINK)


@handler
async def send_now(mailer: Mailer, request: SendNow) -> Done:
    try:
        await mailer.deliver(request.mail, Urgency.NOW)
    except (NotSent, TooLate, Unprocessable, Unavailable, PyMongoError) as error:
        log.warning("mail not sent", template=request.mail.template, error=str(error))
        raise Refused(ErrorCode.EMAIL_DELIVERY_FAILED) from None
    return Done()


async def _send_or_retry(mailer: Mailer, mail: Mail, urgency: Urgency) -> None:
    try:
        await mailer.deliver(mail, urgency)
    except TooLate:
        log.warning("dropped a lapsed link", template=mail.template, account_id=mail.account_id)
    except Rejected as rejected:
        raise Unprocessable(str(rejected)) from None


@handler
async def erase_recipient(mailer: Mailer, request: EraseRecipient) -> Done:
    await mailer.mailings.erase(request.account_id)
    await mailer.history.erase(request.account_id)
    return Done()
