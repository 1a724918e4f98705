"""What operators do with notices."""

from keytoll_billing.app import App
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.handlers import handler
from keytoll_contracts.operator_notices import (
    ListOperatorNotices,
    MarkNoticeDone,
    OperatorNotice,
    OperatorNoticePage,
)


@handler
async def list_notices(app: App, request: ListOperatorNotices) -> OperatorNoticePage:
    found = await app.notices.page(
        request.done, request.after, request.limit + 1, request.account_id
    )
    shown = found[: request.limit]
    return OperatorNoticePage(
        notices=[notice.view() for notice in shown],
        open=sum((await app.notices.count_open()).values()),
        currency=app.config.billing.currency,
        next=shown[-1].id if len(found) > len(shown) else None,
    )


@handler
async def mark_done(app: App, request: MarkNoticeDone) -> OperatorNotice:
    notice = await app.notices.get(request.notice_id)
    if notice is None:
        raise Refused("not_found", "There is no such notice. Its cause may have been mended.")
    if not notice.done:
        notice.done, notice.done_at, notice.done_by = True, clock.now(), request.operator
        await app.notices.save(notice)
    return notice.view()
