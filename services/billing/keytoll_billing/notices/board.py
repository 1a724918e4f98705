"""Opening notices, and closing those whose cause is gone."""

from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager, suppress

import structlog
from pymongo.errors import DuplicateKeyError

from keytoll_billing.app import App
from keytoll_billing.notices.records import StoredNotice
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.stripe_api import Misconfigured, Rejected
from keytoll_chassis import clock
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.ids import new_id

log = structlog.get_logger()


async def post(
    app: App, notice: Notice, account_id: str | None = None, stripe_id: str | None = None
) -> bool:
    """Opens it, or brings its text up to date. Tells whether it is new."""
    stored = await app.notices.by_cause(notice.cause)
    if stored is None:
        log.warning(
            "an operator is needed", kind=notice.kind, account_id=account_id, detail=notice.detail
        )
        new = StoredNotice(
            id=new_id("notice"),
            cause=notice.cause,
            kind=notice.kind.value,
            detail=notice.detail,
            account_id=account_id,
            stripe_customer_id=stripe_id,
            micros=notice.micros,
            opened_at=clock.now(),
        )
        await app.notices.save(new)
        return True
    if not stored.done and (stored.detail, stored.micros) != (notice.detail, notice.micros):
        await app.notices.reword(stored.id, notice.detail, notice.micros)
    return False


async def post_unlocked(
    app: App, notice: Notice, account_id: str | None, stripe_id: str | None
) -> None:
    """For a caller that holds no lease, and so may race another with the same notice."""
    with suppress(DuplicateKeyError):
        await post(app, notice, account_id, stripe_id)


def is_current(
    stored: Sequence[StoredNotice], kinds: Collection[str], found: Sequence[Notice]
) -> bool:
    """Whether `replace` would change nothing."""
    by_cause = {each.cause: each for each in stored}
    for notice in found:
        known = by_cause.pop(notice.cause, None)
        if known is None or (not known.done and known.detail != notice.detail):
            return False
    return not any(each.kind in kinds for each in by_cause.values())


async def replace(
    app: App,
    account_id: str,
    stripe_id: str | None,
    kinds: Collection[str],
    found: Sequence[Notice],
) -> list[Notice]:
    """Makes `found` the account's only notices of these kinds. Returns the new ones."""
    causes = {notice.cause for notice in found}
    stored = await app.notices.of_account(account_id)
    await app.notices.delete([x.id for x in stored if x.kind in kinds and x.cause not in causes])
    return [notice for notice in found if await post(app, notice, account_id, stripe_id)]


@asynccontextmanager
async def reporting_refusals(
    app: App, action: str, account_id: str | None = None
) -> AsyncIterator[None]:
    """A customer gets 503 for what Stripe will not do, and an operator gets Stripe's reason.

    The notice closes when the same action next works.
    """
    kind = NoticeKind.STRIPE_REFUSAL
    for_all, for_one = action, f"{action}:{account_id}"
    try:
        yield
    except (Misconfigured, Rejected) as error:
        detail = f"A customer could not {action}. {error}"
        if account_id and isinstance(error, Rejected):
            await post_unlocked(app, Notice(kind, for_one, detail), account_id, None)
        else:
            await post_unlocked(app, Notice(kind, for_all, detail), None, None)
        raise Unavailable(str(error)) from error
    await app.notices.delete_causes([f"{kind}:{for_all}", f"{kind}:{for_one}"])
