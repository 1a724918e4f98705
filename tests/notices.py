"""Operator notices in the sandbox that the tests share."""

from keytoll_chassis import clock
from keytoll_chassis.ids import new_id
from keytoll_contracts.operator_notices import ListOperatorNotices, MarkNoticeDone


def mark_all_done(stack):
    """For a test that expects none to be open, whatever earlier tests have left."""
    while notices := stack.ask(ListOperatorNotices(limit=500)).notices:
        for notice in notices:
            stack.ask(MarkNoticeDone(notice_id=notice.id, operator="a test"))


def insert_notices(stack, count=1, **fields):
    """Stores open notices as billing does, and gives their ids, oldest first."""
    ids = sorted(new_id("ntc") for _ in range(count))
    notice = {"kind": "refund", "detail": "A refund.", "opened_at": clock.now(), "done": False}
    stored = [{"_id": each, "cause": each, **notice, **fields} for each in ids]
    stack.mongo.keytoll_billing.operator_notices.insert_many(stored)
    return ids
