"""The chassis's promises, shown through the running services."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import aio_pika
import pytest

from keytoll_chassis import clock
from keytoll_chassis.config import sections
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus, wrap
from keytoll_contracts.accounts import NoteRefusedSignup, ReserveAccount
from keytoll_contracts.billing import EmailCheckout, SubscriptionChanged
from keytoll_contracts.notifier import Mail, SendNotice
from keytoll_contracts.subscription import Subscription
from keytoll_contracts.support import CreateAccount
from tests.customers import (
    assert_problem,
    made_by_operator,
    new_email,
    pay,
    start_checkout,
    wait_completed,
)
from tests.messages import fates, publish
from tests.waiting import free_port, wait_for

KEYS = "/v1/account/api-keys"


def test_consuming_resumes_after_its_queue_is_deleted(stack):
    """First in this file: RabbitMQ 3.10 breaks a quorum queue made just before a kill -9."""

    async def delete(_):
        async with await aio_pika.connect(stack.info["rabbitmq"]) as connection:
            await (await connection.channel()).queue_delete("keytoll.accounts.requests")

    stops = stack.logs("accounts").count("consuming stopped")
    stack.on_bus(delete)
    wait_for(lambda: stack.logs("accounts").count("consuming stopped") > stops)
    stack.wait_ready()
    assert made_by_operator(stack).api.get("/auth/me").status_code == 200


async def test_a_first_try_ends_when_it_has_connected_or_failed(stack, monkeypatch):
    monkeypatch.setattr("keytoll_chassis.messaging.bus.CONNECT_SECONDS", 600)
    nowhere = f"amqp://127.0.0.1:{free_port()}/"
    for url, connected in ((stack.info["rabbitmq"], True), (nowhere, False)):
        async with Bus([url], sections.Bus(retry_delays=[])).running() as bus:
            await bus.wait_for_first_try()
            assert bus.connected is connected


def test_concurrent_requests_each_get_their_own_reply(stack):
    emails = [new_email() for _ in range(15)] * 2

    async def reserve_all(bus):
        return await asyncio.gather(*(bus.request(ReserveAccount(email=e)) for e in emails))

    ids = [reply.account_id for reply in stack.on_bus(reserve_all)]
    assert ids[:15] == ids[15:] and len(set(ids)) == 15


def test_a_message_that_comes_many_times_takes_effect_once(stack):
    customer = made_by_operator(stack)
    envelope = wrap(NoteRefusedSignup(account_id=customer.id))
    publish(stack, *[envelope] * 5)
    wait_for(lambda: fates(stack, "accounts", envelope.id) == ["handled"] * 5)
    trail = customer.api.get("/v1/account/audit").json()["entries"]
    assert [entry["action"] for entry in trail].count("signup.refused") == 1


def test_a_checkout_that_is_delivered_twice_is_mailed_once(stack):
    email = new_email()
    deadline = clock.now() + timedelta(seconds=30)
    envelope = wrap(EmailCheckout(email=email, tier="pro"), deadline)
    publish(stack, envelope, envelope)
    wait_for(lambda: fates(stack, "billing", envelope.id) == ["handled"] * 2)
    assert len(stack.mails(email)) == 1


def test_a_checkout_whose_mail_may_have_gone_is_not_mailed_again(stack):
    email = new_email()
    envelope = wrap(EmailCheckout(email=email, tier="pro"), clock.now() + timedelta(seconds=60))
    with stack.fault("mail", status=500, to=email):
        publish(stack, envelope)
        wait_for(lambda: fates(stack, "billing", envelope.id))
    publish(stack, envelope)
    wait_for(lambda: fates(stack, "billing", envelope.id) == ["email_delivery_failed"] * 2)
    assert stack.mails(email) == []


def test_a_checkout_that_was_held_up_leaves_the_link_of_its_retry_alone(stack):
    email = new_email()
    held_up = wrap(EmailCheckout(email=email, tier="pro"), clock.now() + timedelta(seconds=60))
    checkout, link = start_checkout(stack, email, "pro")
    publish(stack, held_up)
    assert wait_for(lambda: fates(stack, "billing", held_up.id)) == ["handled"]
    assert len(stack.mails(email)) == 1
    pay(stack, link)
    wait_completed(stack, checkout)


def test_an_older_version_never_overwrites_a_newer(stack):
    customer = made_by_operator(stack)
    for version, tier in ((3, "agency"), (2, "pro")):
        paid = Subscription(
            version=version, subscription_id="s", tier=tier, status="active", started_at=clock.now()
        )
        event = SubscriptionChanged(account_id=customer.id, email=customer.email, subscription=paid)
        publish(stack, envelope := wrap(event))
        wait_for(lambda envelope=envelope: fates(stack, "accounts", envelope.id))
        assert customer.api.get("/auth/me").json()["tier"] == "agency"


def test_a_request_past_its_deadline_is_dropped(stack):
    email = new_email()
    envelope = wrap(CreateAccount(email=email, tier="pro"), clock.now() - timedelta(seconds=1))
    publish(stack, envelope)
    wait_for(lambda: fates(stack, "accounts", envelope.id) == ["lapsed"])
    assert stack.ask(ReserveAccount(email=email)).status is None


@pytest.mark.parametrize("slow", ["accounts", "mongodb"])
def test_a_caller_who_got_503_has_nothing_done_later(stack, slow):
    customer = made_by_operator(stack)
    assert customer.api.get("/auth/me").status_code == 200
    with stack.frozen(slow):
        answer = customer.api.post(KEYS)
    assert "Idempotency-Key" in assert_problem(answer, 503, "service_unavailable")["message"]
    wait_for(lambda: fates(stack, "accounts", answer.headers["x-request-id"]))
    assert customer.api.get(KEYS).json()["total"] == 1


def test_a_failing_message_is_retried_without_blocking_its_queue_and_then_dead_lettered(stack):
    failing, other = new_email(), new_email()
    notices = [
        wrap(SendNotice(mail=Mail(to=to, template="signup_refused"))) for to in (failing, other)
    ]
    with stack.fault("mail", status=500, to=failing):
        publish(stack, *notices)
        wait_for(lambda: fates(stack, "notifier", notices[0].id) == ["retried"] * 3 + ["dead"])
    assert fates(stack, "notifier", notices[1].id) == ["handled"]


def test_a_command_that_no_queue_takes_is_an_error(stack):
    with pytest.raises(Unavailable):
        stack.on_bus(lambda bus: bus.forward(b"{}", {}, "keytoll.nowhere"))


def test_without_rabbitmq_callers_get_503_and_the_outbox_keeps_its_messages(stack):
    customer, email = made_by_operator(stack), new_email()
    assert customer.api.get("/v1/hello").status_code == 200
    with stack.down("rabbitmq"):
        wait_for(lambda: not stack.ready(stack.info["internal"]["accounts"]))
        assert_problem(customer.api.post(KEYS), 503, "service_unavailable")
        assert customer.api.get("/readyz").status_code == 200
        # As a process leaves it that died between its commit and its publish.
        left = wrap(SendNotice(mail=Mail(to=email, template="signup_refused")))
        stack.mongo.keytoll_accounts.outbox.insert_one(
            {"_id": left.id, "saved_at": left.time, "body": left.model_dump_json()}
        )
    assert len(wait_for(lambda: stack.mails(email))) == 1
    assert customer.api.get(KEYS).json()["total"] == 1
    wait_for(lambda: not stack.mongo.keytoll_accounts.outbox.find_one({"_id": left.id}))


def test_work_that_rabbitmq_cuts_short_is_logged_as_json(stack):
    customer, logged = made_by_operator(stack), len(stack.logs("billing"))
    leases = stack.mongo.keytoll_billing.leases
    with stack.fault("stripe", delay=8, count=1), ThreadPoolExecutor(1) as pool:
        answer = pool.submit(customer.api.post, "/auth/billing-portal")
        wait_for(lambda: leases.find_one({"_id": {"$regex": customer.id}}))
        stack.kill("rabbitmq")
        assert_problem(answer.result(), 503, "service_unavailable")
    lines = stack.logs("billing")[logged:].splitlines()
    assert lines and all(line.startswith("{") for line in lines)


def test_a_service_that_is_told_to_stop_finishes_what_it_has(stack):
    customer = made_by_operator(stack)
    leases = stack.mongo.keytoll_billing.leases
    with stack.down("billing"), stack.replica("billing") as billing, ThreadPoolExecutor(1) as pool:
        with stack.fault("stripe", delay=1.5, count=1, path="/v1/billing_portal/sessions"):
            answer = pool.submit(customer.api.post, "/auth/billing-portal")
            wait_for(lambda: leases.find_one({"_id": {"$regex": customer.id}}) or answer.done())
            billing.process.send_signal(signal.SIGTERM)
            assert answer.result().status_code == 200
        assert billing.process.wait(20) == 0
