"""The running notifier, through the bus."""

from datetime import timedelta

import pytest

from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.notifier import Mail, SendLink, SendNotice, SendNow
from tests.customers import link_in, new_email
from tests.dead_letters import dead_letters, errors_of
from tests.messages import fates, publish
from tests.waiting import wait_for

LINK = "https://example.com/pay/opensesame"


def checkout(stack, to, lasts=900):
    return Mail(
        to=to,
        template="checkout",
        facts={"tier": "pro"},
        sealed_link=stack.sealer.seal(LINK),
        not_after=clock.now() + timedelta(seconds=lasts),
    )


def notice(to, template="signup_refused"):
    return wrap(SendNotice(mail=Mail(to=to, template=template)))


def deliver(stack, envelope, until="handled"):
    before = fates(stack, "notifier", envelope.id).count(until)
    publish(stack, envelope)
    wait_for(
        lambda: fates(stack, "notifier", envelope.id).count(until) > before,
        what=f"it to be {until}",
    )


def take_dead_letter(stack, envelope):
    (letter,) = wait_for(lambda: dead_letters(stack, envelope.id))
    stack.mongo.keytoll_ops.dead_letters.delete_one({"_id": letter["_id"]})
    return [{"error": error} for error in errors_of(letter)]


def test_send_now_answers_once_the_mail_has_gone_and_leaves_no_trace_of_it(stack):
    to = new_email()
    stack.ask(SendNow(mail=checkout(stack, to)))

    (mail,) = stack.mails(to, "subscription")
    assert link_in(mail) == LINK
    kept = str(list(stack.mongo.keytoll_notifier.mailings.find())) + stack.logs("notifier")
    assert to not in kept and "opensesame" not in kept


def test_send_now_is_refused_when_the_provider_fails(stack):
    to = new_email()
    with stack.fault("mail", status=500, to=to), pytest.raises(Refused) as refused:
        stack.ask(SendNow(mail=checkout(stack, to)))
    deliver(stack, notice(to))

    assert refused.value.code == "email_delivery_failed"
    assert len(stack.mails(to)) == len(stack.mails(to, "tried to sign up")) == 1


def test_a_passing_failure_is_retried_and_a_repeat_is_not_sent(stack):
    message = notice(to := new_email())
    with stack.fault("mail", status=500, count=2, to=to):
        deliver(stack, message)
    # Were it sent again, this would dead-letter it, where Resend's own key would hide it.
    with stack.fault("mail", status=422, to=to):
        deliver(stack, message)

    assert fates(stack, "notifier", message.id) == ["retried", "retried", "handled", "handled"]
    assert len(stack.mails(to)) == 1


def test_a_refusal_is_dead_lettered_at_once_and_can_be_replayed(stack):
    message = notice(to := new_email())
    with stack.fault("mail", status=403, to=to):
        deliver(stack, message, until="dead")
    (attempt,) = take_dead_letter(stack, message)
    deliver(stack, message)

    assert "KEYTOLL_RESEND_API_KEY" in attempt["error"] and to not in attempt["error"]
    assert len(stack.mails(to)) == 1


@pytest.mark.parametrize(
    ("to", "template", "cause"),
    [
        ("ann@example.com", "newsletter", "There is no mail template named newsletter."),
        ("a@example.com\r\nBcc: b", "signup_refused", "The recipient is not a mail address."),
    ],
)
def test_a_mail_that_cannot_be_written_is_dead_lettered(stack, to, template, cause):
    message = notice(to, template)
    deliver(stack, message, until="dead")

    assert [attempt["error"] for attempt in take_dead_letter(stack, message)] == [cause]


def test_a_link_is_sent_unless_it_has_lapsed(stack):
    early, late = new_email(), new_email()
    deliver(stack, wrap(SendLink(mail=checkout(stack, early))))
    deliver(stack, wrap(SendLink(mail=checkout(stack, late, lasts=-1))))

    assert len(stack.mails(early)) == 1
    assert stack.mails(late) == []
