"""Records what this release stores, for every later one to open.

    python -m tests.released.record NUMBER

Run it once for each new format, and never change what it wrote for a released one.
"""

import base64
import json
import sys
from pathlib import Path

from bson import json_util

from tests.credits.buyers import prepaid_with_a_card, wait_durable
from tests.customers import made_by_operator, paid_by_checkout, signed_up_by_card
from tests.dumps import read_redis, tap
from tests.ops.failures import dead_letter, notice
from tests.stack import DATABASES, temporary
from tests.waiting import wait_for

# Public, and for these files alone.
SECRETS = {
    "KEYTOLL_KEY_PEPPER": "the-pepper-of-the-recorded-samples",
    "KEYTOLL_SEALING_SECRET": "the-sealing-secret-of-the-recorded-samples",
}


def call(customer, times):
    for _ in range(times):
        customer.api.get("/v1/hello").raise_for_status()


def buy_credits(stack):
    buyer = prepaid_with_a_card(stack)
    buyer.api.post("/v1/account/credits", json={"pack": "small"}).raise_for_status()
    top_up = {"below": 20, "pack": "small", "monthly_limit": "25.00"}
    buyer.api.put("/v1/account/auto-top-up", json=top_up).raise_for_status()
    budgeted = {"name": "agent", "monthly_budget": 50}
    buyer.api.post("/v1/account/api-keys", json=budgeted).raise_for_status()
    call(buyer, 3)
    wait_durable(buyer, 9_997)
    return buyer


def live_a_little(stack):
    paid, by_card = paid_by_checkout(stack, "builder"), signed_up_by_card(stack)
    over, billed = made_by_operator(stack, "tiny"), paid_by_checkout(stack, "tiny")
    rotated = paid.api.post("/auth/rotate-key", headers={"Idempotency-Key": "k" * 20}).json()
    call(over, 8)
    call(billed, 20)
    wait_for(lambda: stack.mails(billed.email, "100%") and stack.mails(over.email, "100%"))
    stack.cli("billing", "settle")
    letter = notice(by_card.email)
    dead_letter(stack, letter)
    buyer = buy_credits(stack)
    return [over, buyer], {
        "viewable": {"email": paid.email, "key": rotated["api_key"], "revoked": paid.key},
        "unproven": {"email": by_card.email, "key": by_card.key},
        "over": {"account_id": over.id, "key": over.key},
        "buyer": {"key": buyer.key},
    }


def record(stack, folder):
    connection, bodies = stack.on_bus(lambda _: tap(stack))
    callers, facts = live_a_little(stack)
    stack.on_bus(lambda _: connection.close())
    with stack.down("rabbitmq"):
        for customer in callers:
            call(customer, 2)  # so that only Redis has them
        redis = read_redis(stack.redis, "gate:*")
        documents = {
            f"{database}.{name}": list(stack.mongo[database][name].find())
            for database in DATABASES
            for name in sorted(stack.mongo[database].list_collection_names())
        }
    samples = {json.loads(body)["type"]: body.decode() for body in bodies}
    folder.mkdir()
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
    (folder / "messages.jsonl").write_text("".join(f"{samples[t]}\n" for t in sorted(samples)))
    (folder / "mongodb.jsonl").write_text(
        "".join(
            json_util.dumps([name, document], json_options=json_util.CANONICAL_JSON_OPTIONS) + "\n"
            for name, found in documents.items()
            for document in found
        )
    )
    (folder / "redis.jsonl").write_text(
        "".join(
            json.dumps([base64.b64encode(word).decode() for word in command]) + "\n"
            for command in redis
        )
    )


if __name__ == "__main__":
    with temporary(**SECRETS) as sandbox:
        record(sandbox, Path(__file__).parent / f"format-{int(sys.argv[1])}")
