"""What operators do with notices."""

from prometheus_client import Gauge

from keytoll_billing.app import App
from keytoll_billing.customers.locking import lock
from keytoll_billing.notices.records import StoredNotice
from keytoll_billing.notices.rules import NoticeKind
from keytoll_billing.overage import ledger
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.operator_notices import (
    ListOperatorNotices,
    MarkNoticeDone,
    OperatorNotice,
    OperatorNoticePage,
)

_OPEN = Gauge("keytoll_operator_notices", "Open notices for an operator.", ["kind"])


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
    notice = await _find(app, request.notice_id)
    if notice.kind != NoticeKind.UNBILLABLE or notice.account_id is None:
        return await _close(app, notice, request.operator)
    # Under the lease, so that the sum cannot be billed meanwhile.
    async with lock(app, notice.account_id, email="") as locked:
        notice = await _find(app, request.notice_id)
        if not notice.done:

            async def waive_and_close() -> None:
                await ledger.waive(app, locked.customer.id, notice.micros)
                await _close(app, notice.model_copy(), request.operator)

            await locked.commit(waive_and_close)
    return (await _find(app, request.notice_id)).view()


async def measure(app: App) -> None:
    counts = await app.notices.count_open()
    for kind in {*NoticeKind, *counts}:
        _OPEN.labels(str(kind)).set(counts.get(kind, 0))


async def _find(app: App, notice_id: str) -> StoredNotice:
    notice = await app.notices.get(notice_id)
    if notice is None:
        raise Refused(
            ErrorCode.NOT_FOUND, "There is no such notice. Its cause may have been mended."
        )
    return notice


async def _close(app: App, notice: StoredNotice, operator: str) -> OperatorNotice:
    if not notice.done:
        notice.done, notice.done_at, notice.done_by = True, clock.now(), operator
        if notice.kind == NoticeKind.STRIPE_REFUSAL:
            notice.cause = notice.id  # so that the next refusal opens a new one
        await app.notices.save(notice)
    return notice.view()
