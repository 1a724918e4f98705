"""A notice that comes late, as a replayed dead letter does, says nothing false."""

from datetime import timedelta

import pytest

from keytoll_chassis import clock
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.notifier import Mail, SendNotice
from tests.customers import new_email
from tests.messages import fates, publish
from tests.waiting import wait_for

FACTS = {"tier": "pro", "old_tier": "builder"}
FACTS |= {"percent": 100, "quota": "day", "used": 5, "limit": 5}


def notice(email, template, age=timedelta()):
    mail = Mail(to=email, account_id=f"acct_{email[:13]}", template=template, facts=FACTS)
    return wrap(SendNotice(mail=mail)).model_copy(update={"time": clock.now() - age})


def deliver(stack, envelope):
    publish(stack, envelope)
    wait_for(lambda: fates(stack, "notifier", envelope.id) == ["handled"])


@pytest.mark.parametrize(
    ("late", "newer", "sent"),
    [
        ("cancelled", "welcome", 1),
        ("payment_failed", "cancelled", 1),
        ("plan_changed", "plan_changed", 1),
        ("quota", "plan_changed", 1),
        ("plan_changed", "payment_failed", 2),
    ],
)
def test_a_notice_is_dropped_if_a_newer_one_has_made_it_untrue(stack, late, newer, sent):
    email = new_email()
    deliver(stack, notice(email, newer))
    deliver(stack, notice(email, late, age=timedelta(seconds=5)))
    assert len(stack.mails(email)) == sent


def test_notices_in_their_order_all_go(stack):
    email = new_email()
    for template in ("welcome", "plan_changed", "payment_failed", "cancelled", "welcome"):
        deliver(stack, notice(email, template))
    assert len(stack.mails(email)) == 5


def test_a_notice_about_a_quota_that_has_reset_is_dropped(stack):
    email = new_email()
    deliver(stack, notice(email, "quota", age=timedelta(days=1)))
    assert stack.mails(email) == []
