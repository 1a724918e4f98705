"""What each released format stored opens, whole, in this release."""

import base64
import importlib
import json
from collections import Counter
from pathlib import Path

import pymongo
import pytest
import redis
from bson import json_util

from keytoll_chassis.storage.mongo import Record
from keytoll_contracts import catalogue
from keytoll_contracts.base import Envelope, Request
from keytoll_sandbox import servers
from tests.customers import sign_in
from tests.messages import fates, publish
from tests.released.record import SECRETS
from tests.stack import Stack
from tests.waiting import wait_for

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
assert FORMATS
# Written only to make two transactions on one account conflict.
NEVER_READ = {"keytoll_accounts.accounts.turn"}


def lines(folder, name):
    return (folder / name).read_text().splitlines()


def load(folder, running):
    with pymongo.MongoClient(running.mongodb) as mongo, redis.from_url(running.redis) as counters:
        mongo.admin.command("setParameter", ttlMonitorEnabled=False)  # the samples grow old
        for name, document in map(json_util.loads, lines(folder, "mongodb.jsonl")):
            database, collection = name.split(".")
            mongo[database][collection].insert_one(document)
        for command in map(json.loads, lines(folder, "redis.jsonl")):
            name, *arguments = map(base64.b64decode, command)
            counters.execute_command(name.decode(), *arguments)


@pytest.fixture(scope="module", params=FORMATS, ids=lambda folder: folder.name)
def old(request, tmp_path_factory):
    """A sandbox that was started on a released format's data."""
    with servers.running(tmp_path_factory.mktemp("servers")) as running:
        load(request.param, running)
        sandbox = Stack(tmp_path_factory.mktemp("released"))
        sandbox.folder = request.param
        sandbox.facts = json.loads((request.param / "facts.json").read_text())
        try:
            sandbox.start(
                KEYTOLL_MONGODB_URL=running.mongodb,
                KEYTOLL_RABBITMQ_URL=running.rabbitmq,
                KEYTOLL_REDIS_URL=running.redis,
                **SECRETS,
            )
            yield sandbox
        finally:
            sandbox.stop()


def test_calls_that_only_redis_held_are_billed_with_the_rest(old):
    def owed():
        report = json.loads(old.cli("billing", "settle", "--json").stdout)
        return [s for s in report["accounts"] if s["account_id"] == old.facts["over"]["account_id"]]

    wait_for(lambda: [settlement["amount"] for settlement in owed()] == ["0.20"])


def test_credits_keep_their_balance_and_their_top_up(old):
    if "buyer" in old.facts:
        key, expected = old.facts["buyer"]["key"], (9_995, "small")
    else:  # format 1 had no credits
        key, expected = old.facts["viewable"]["key"], (0, None)
    credits = old.client(key).get("/v1/account/credits").json()
    top_up = credits["auto_top_up"] or {}
    assert (credits["balance"], top_up.get("pack")) == expected


def test_keys_keep_their_standing_from_redis_and_from_mongodb(old):
    keys = [old.facts[name]["key"] for name in ("viewable", "unproven", "over")]
    keys.append(old.facts["viewable"]["revoked"])
    for _ in range(2):
        statuses = [old.client(key).get("/v1/hello").status_code for key in keys]
        assert statuses == [200, 200, 200, 401]
        old.redis.flushall()


def test_owners_sign_in_and_find_their_keys_and_history(old):
    owner = sign_in(old, old.facts["viewable"]["email"])
    assert owner.get("/auth/me/api-key").json()["api_key"] == old.facts["viewable"]["key"]
    actions = [entry["action"] for entry in owner.get("/v1/account/audit").json()["entries"]]
    assert {"account.opened", "key.rotated"} <= set(actions)
    (key,) = sign_in(old, old.facts["unproven"]["email"]).get("/v1/account/api-keys").json()["keys"]
    assert key["unproven"]


def test_a_dead_letter_is_replayed(old):
    old.cli("dlq", "replay", "--all", "--yes")
    wait_for(lambda: old.mails(old.facts["unproven"]["email"], "tried to sign up"))


def test_messages_are_read_and_those_that_may_be_queued_are_handled(old):
    for envelope in map(Envelope.model_validate_json, lines(old.folder, "messages.jsonl")):
        kind = catalogue.MESSAGES[envelope.type]
        kind.model_validate(envelope.data)
        if not issubclass(kind, Request):
            publish(old, envelope)
            for service in catalogue.SUBSCRIPTIONS:
                if kind in catalogue.handled_by(service):
                    wait_for(lambda s=service, e=envelope: fates(old, s, e.id) == ["handled"])


def model_of(name):
    for service in ("accounts", "billing", "notifier"):
        importlib.import_module(f"keytoll_{service}.service")
    importlib.import_module("keytoll_ops.dead_letters.records")
    database, collection = name.split(".")
    (model,) = (
        kind
        for kind in Record.__subclasses__()
        if collection == kind.COLLECTION
        and kind.__module__.startswith((database, "keytoll_chassis"))
    )
    return model


def test_every_document_is_still_there_and_fits_its_model(old):
    recorded = Counter(json.loads(line)[0] for line in lines(old.folder, "mongodb.jsonl"))
    for name, count in recorded.items():
        database, collection = name.split(".")
        model = model_of(name)
        found = [model.from_document(each) for each in old.mongo[database][collection].find()]
        assert len(found) >= count or collection in ("outbox", "leases"), name


def paths(value, prefix):
    """The dotted name of every key, at every depth."""
    found = set()
    if isinstance(value, dict):
        for key, inner in value.items():
            found |= {f"{prefix}.{key}"} | paths(inner, f"{prefix}.{key}")
    elif isinstance(value, list):
        for inner in value:
            found |= paths(inner, prefix)
    return found


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_every_stored_key_is_still_a_field(folder):
    # A renamed field would pass validation: the old key is ignored, and the new has a default.
    unread = set()
    for line in lines(folder, "mongodb.jsonl"):
        name, document = json_util.loads(line, json_options=json_util.JSONOptions(tz_aware=True))
        read = model_of(name).from_document(document).model_dump()
        unread |= paths(document, name) - paths(read, name) - {f"{name}._id"}
    assert unread <= NEVER_READ


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_every_key_of_a_message_is_still_a_field(folder):
    unread = set()
    for line in lines(folder, "messages.jsonl"):
        envelope = Envelope.model_validate_json(line)
        message = catalogue.MESSAGES[envelope.type].model_validate(envelope.data)
        read = {**envelope.model_dump(mode="json"), "data": message.model_dump(mode="json")}
        unread |= paths(json.loads(line), envelope.type) - paths(read, envelope.type)
    assert unread == set()
