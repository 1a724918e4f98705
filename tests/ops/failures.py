"""Making dead letters, and finding one's own among those of other tests."""

import json

from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.notifier import Mail, SendNotice
from tests.waiting import wait_for

INBOX = "keytoll.notifier.inbox"


def notice(to, template="signup_refused", **mail):
    return wrap(SendNotice(mail=Mail(to=to, template=template, **mail)))


def dead_letter(stack, *envelopes, error="Deferred", queue=INBOX):
    """Straight into a dead-letter queue, as its consumer would put them there."""
    attempt = {"time": envelopes[0].time.isoformat(), "error_type": error, "error": "It failed."}
    headers = {"keytoll-attempts": json.dumps([attempt]), "keytoll-traceback": "Traceback"}

    async def put(bus):
        for envelope in envelopes:
            await bus.forward(envelope.model_dump_json().encode(), headers, f"{queue}.dead")

    stack.on_bus(put)
    ids = {"message_id": {"$in": [envelope.id for envelope in envelopes]}, "queue": queue}
    wait_stored(stack, ids, len(envelopes))


def wait_stored(stack, query, count=1):
    """Until the console has collected them."""
    letters = stack.mongo.keytoll_ops.dead_letters
    wait_for(lambda: letters.count_documents(query) == count, 30, f"{count} dead letters")
    return list(letters.find(query))
