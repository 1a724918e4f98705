"""The requests about notices that the commands and the console share."""

import asyncio
import re
from typing import TYPE_CHECKING

from keytoll_chassis.errors import Refused
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.operator_notices import (
    ListOperatorNotices,
    MarkNoticeDone,
    OperatorNotice,
    OperatorNoticePage,
)
from keytoll_ops.client import ask
from keytoll_ops.display import printable

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

_OPTIONAL_SECONDS = 3
_MAX_OPERATOR_LENGTH = 200


def is_id(text: str) -> bool:
    return re.fullmatch(r"[!-~]{1,100}", text) is not None


async def try_list_open(bus: "Bus", account_id: str | None = None) -> OperatorNoticePage | None:
    """None if billing does not answer soon, so that a view of other things works without it."""
    try:
        async with asyncio.timeout(_OPTIONAL_SECONDS):
            return await bus.request(ListOperatorNotices(account_id=account_id))
    except (Refused, TimeoutError):
        return None


async def mark_done(bus: "Bus", notice_id: str, operator: str) -> OperatorNotice:
    if not is_id(notice_id):
        raise Refused(ErrorCode.NOT_FOUND, "That is not the id of a notice.")
    operator = printable(operator)[:_MAX_OPERATOR_LENGTH]
    return await ask(bus, MarkNoticeDone(notice_id=notice_id, operator=operator))
