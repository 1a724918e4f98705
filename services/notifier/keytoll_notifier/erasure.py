"""Forgetting a deleted account: its unsent mail goes, and so does any that comes later."""

from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.base import Done
from keytoll_contracts.support import EraseRecipient
from keytoll_notifier.courier import Courier


@handler
async def erase_recipient(courier: Courier, request: EraseRecipient) -> Done:
    await courier.mailings.erase(request.account_id)
    await courier.history.erase(request.account_id)
    return Done()
