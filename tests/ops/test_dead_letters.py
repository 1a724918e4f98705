"""`keytoll dlq`, against the running services."""

import json
import secrets
import time
from datetime import timedelta

import aio_pika

from keytoll_chassis import clock
from keytoll_chassis.messaging import topology
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.gateway import UsageCounted
from keytoll_ops import queues
from tests.customers import made_by_operator, new_email
from tests.messages import fates, publish
from tests.ops.failures import INBOX, dead_letter, notice, wait_stored
from tests.waiting import free_port, wait_for


def new_error():
    return "Failure" + "".join(secrets.choice("abcdefghijklmnop") for _ in range(10))


def test_after_a_mail_outage_one_replay_delivers_each_notice_exactly_once(stack, keytoll):
    customer = made_by_operator(stack, "starter")
    mine = ("--account", customer.email)
    with stack.fault("mail", status=500, to=customer.email):
        made = [customer.api.post("/v1/account/api-keys").json() for _ in range(3)]
        letters = wait_stored(stack, {"mentions": customer.email}, 3)
    listed = keytoll("dlq", "list", *mine).out
    assert "3  notifier.inbox  notifier.send_notice.v1\n" in listed
    assert listed.count("Resend answered 500") == 1
    shown = keytoll.json("dlq", "show", letters[0]["_id"])
    assert [step["what"] for step in shown["history"]] == ["failed"] * 4
    assert shown["body"]["data"]["mail"]["to"] == customer.email
    assert "Traceback" in shown["traceback"] and "resend.py" in shown["traceback"]

    keytoll("dlq", "replay", *mine, "--dry-run")
    keytoll("dlq", "replay", *mine, stdin="n\n", code=1)
    assert len(keytoll.json("dlq", "list", *mine)) == 3 and stack.mails(customer.email) == []

    replay = keytoll("dlq", "replay", *mine, stdin="y\n", TTY_COMPATIBLE="1", TERM="xterm")
    assert "Replayed 3 dead letters." in replay.out and "3/3" in replay.err
    assert keytoll.json("dlq", "replay", *mine, "--yes")["replayed"] == 0
    for letter in letters:
        wait_for(lambda x=letter: fates(stack, "notifier", x["message_id"])[4:] == ["handled"])
    mails = stack.mails(customer.email)
    assert [sum(key["key_prefix"] in mail["text"] for mail in mails) for key in made] == [1, 1, 1]
    assert len(mails) == 3


def test_one_that_fails_again_returns_with_its_history(stack, keytoll):
    publish(stack, message := notice(new_email(), "newsletter"))
    (letter,) = wait_stored(stack, {"message_id": message.id})
    assert keytoll.json("dlq", "replay", message.id, "-y", KEYTOLL_OPERATOR="ann")["replayed"] == 1
    wait_stored(stack, {"message_id": message.id, "deaths": 2, "state": "open"})

    history = keytoll.json("dlq", "show", letter["_id"])["history"]
    assert [(step["what"], step["by"]) for step in history] == [
        ("failed", None),
        ("replayed", "ann"),
        ("failed", None),
    ]


def test_an_event_is_replayed_only_to_the_consumer_that_failed(stack, keytoll):
    dead_letter(stack, event := wrap(UsageCounted(accounts=[])), queue="keytoll.billing.usage")
    keytoll("dlq", "replay", event.id, "--yes")
    publish(stack, later := wrap(UsageCounted(accounts=[])))

    wait_for(lambda: fates(stack, "billing", event.id) and fates(stack, "accounts", later.id))
    assert fates(stack, "accounts", event.id) == []


def test_two_operators_at_once_share_the_work_at_the_rate_given(stack, keytoll):
    to, error = new_email(), new_error()
    dead_letter(stack, *(messages := [notice(to) for _ in range(12)]), error=error)
    command, began = ("dlq", "replay", "--error", error, "--rate", 5, "-y", "--json"), time.time()
    runs = [keytoll.start(*command) for _ in range(2)]

    assert sum(json.loads(run.wait().out)["replayed"] for run in runs) == 12
    assert time.time() - began > 1
    wait_for(lambda: all(fates(stack, "notifier", each.id) for each in messages))
    assert [fates(stack, "notifier", each.id) for each in messages] == [["handled"]] * 12
    assert len(stack.mails(to)) == 12


def test_a_killed_replay_loses_nothing_and_doubles_nothing(stack, keytoll):
    to, error = new_email(), new_error()
    dead_letter(stack, *(messages := [notice(to) for _ in range(8)]), error=error)
    run = keytoll.start("dlq", "replay", "--error", error, "--rate", 0.2, "--yes")
    wait_stored(stack, {"mentions": to, "state": "replayed"})
    run.process.kill()
    # As if it had died between RabbitMQ's confirmation and its own note of it.
    stack.mongo.keytoll_ops.dead_letters.update_many({"mentions": to}, {"$set": {"state": "open"}})

    assert keytoll.json("dlq", "replay", "--error", error, "--yes")["replayed"] == 8
    wait_for(lambda: sum(len(fates(stack, "notifier", each.id)) for each in messages) == 9)
    assert len(stack.mails(to)) == 8
    trail = [each for each in keytoll.json("dlq", "audit") if error in each["selection"]]
    assert [each["finished"] for each in trail] == [True, False]


def test_discarding_takes_a_reason_can_be_undone_and_is_audited(stack, keytoll):
    dead_letter(stack, message := notice(to := new_email()))
    keytoll("dlq", "discard", message.id, "--yes", code=2)
    keytoll("dlq", "discard", message.id, "--yes", "--reason", "A test \x1b[2J[red]address")
    assert keytoll.json("dlq", "list", "--account", to) == []
    assert "is discarded" in keytoll("dlq", "replay", message.id, "--yes", code=1).err
    assert len(keytoll.json("dlq", "list", "--account", to, "--state", "discarded")) == 1

    keytoll("dlq", "restore", message.id, "--yes")
    (letter,) = wait_stored(stack, {"message_id": message.id, "state": "open"})
    assert letter["forget_at"] is None
    restored, discarded = keytoll("dlq", "audit", "--limit", 2).out.splitlines()[1:]
    assert "restore" in restored and message.id in restored
    assert "discard" in discarded and r"A test \x1b[2J[red]address" in discarded


def test_filters_and_pages(stack, keytoll):
    error = new_error()
    old = notice(new_email()).model_copy(update={"time": clock.now() - timedelta(hours=3)})
    dead_letter(stack, old, error=error)
    dead_letter(stack, new := notice(new_email()), error=error)
    event = wrap(UsageCounted(accounts=[]))
    dead_letter(stack, event, error=error, queue="keytoll.accounts.usage")

    def listed(*filters):
        found = keytoll.json("dlq", "list", "--error", error.upper(), *filters)
        return [letter["message_id"] for letter in found]

    assert listed() == [old.id, new.id, event.id]
    assert listed("--older-than", "2h") == [old.id]
    assert listed("--queue", "notifier", "--newer-than", "2h") == [new.id]
    assert listed("--type", "usage_counted") == [event.id]
    first = keytoll("dlq", "list", "--error", error, "--limit", 2)
    assert "3 open dead letters." in first.out and first.out.count("--group") == 2
    assert listed("--after", first.err.split()[-1]) == [event.id]


def test_without_rabbitmq_a_list_has_what_was_collected_and_says_so(stack, keytoll):
    dead_letter(stack, message := notice(new_email()))
    nowhere = f"amqp://127.0.0.1:{free_port()}/"
    listed = keytoll("dlq", "list", "--json", code=1, KEYTOLL_RABBITMQ_URL=nowhere)
    assert message.id in listed.out and "RabbitMQ cannot be reached" in listed.err


def test_a_selection_is_never_widened_by_mistake(keytoll):
    assert "--all" in keytoll("dlq", "replay", "--yes", code=2).err
    keytoll("dlq", "replay", "--all", "--account", "", "--yes", code=2)
    assert "90m" in keytoll("dlq", "replay", "--older-than", "3", "--yes", code=2).err
    assert "no dead letter" in keytoll("dlq", "replay", "dl_0", "--yes", code=1).err


def test_an_unparsable_body_of_any_size_is_shown_masked_and_replayed_whole(stack, keytoll):
    to, key = new_email(), f"bcapi_{secrets.token_urlsafe(24)}"
    body = f'{{"to": "{to}", \x1b[2J "note": "{key}'.encode() + b" \xff" * 100_000
    stack.on_bus(lambda bus: bus.forward(body, {}, INBOX))
    (letter,) = wait_stored(stack, {"mentions": to})
    shown = keytoll("dlq", "show", letter["_id"]).out
    assert "Cannot be parsed" in shown and to in shown
    assert key not in shown and "\x1b" not in shown

    keytoll("dlq", "replay", letter["_id"], "--yes")
    # A letter's id is a digest of its whole body.
    wait_stored(stack, {"_id": letter["_id"], "deaths": 2, "state": "open"})


def test_one_that_rabbitmq_gave_up_on_is_explained(stack, keytoll):
    message, queue = notice(new_email()), f"test.crashing.{secrets.token_hex(4)}"
    arguments = {
        "x-queue-type": "quorum",
        "x-delivery-limit": 1,
        "x-dead-letter-exchange": "",
        "x-dead-letter-routing-key": topology.dead_queue(INBOX),
    }

    async def crash(bus):
        async with await aio_pika.connect(bus.urls[0]) as connection:
            setup = await connection.channel()
            await setup.declare_queue(queue, durable=True, arguments=arguments)
            await bus.forward(message.model_dump_json().encode(), {}, queue)
            for _ in range(2):
                async with connection.channel() as channel:
                    await anext((await channel.get_queue(queue)).iterator())

    stack.on_bus(crash)
    (letter,) = wait_stored(stack, {"message_id": message.id})
    assert "consumer died" in keytoll("dlq", "show", letter["_id"]).out


def test_a_letter_stays_in_rabbitmq_until_it_is_written(stack, keytoll):
    message, database = notice(new_email()), stack.mongo.keytoll_ops

    async def waiting(bus):
        async with queues.connected(bus.urls) as connection:
            return (await queues.depths(connection, [f"{INBOX}.dead"]))[f"{INBOX}.dead"].messages

    failures = stack.logs("console").count(failure := "dead letters wait for MongoDB")
    database.command("collMod", "dead_letters", validator={"message_id": {"$ne": message.id}})
    try:
        body = message.model_dump_json().encode()
        stack.on_bus(lambda bus: bus.forward(body, {}, f"{INBOX}.dead"))
        wait_for(lambda: stack.logs("console").count(failure) > failures)
        wait_for(lambda: stack.on_bus(waiting) == 1)
    finally:
        database.command("collMod", "dead_letters", validator={})
    assert wait_stored(stack, {"message_id": message.id})[0]["deaths"] == 1
