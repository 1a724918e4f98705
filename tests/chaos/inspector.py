"""After the faults: letting the system settle, replaying its dead letters, and reading it."""

import asyncio
import json
import re
import subprocess
import time
from collections import defaultdict

import aio_pika
import bson
from pymongo import MongoClient

from keytoll_chassis.messaging import topology
from tests.chaos.history import CustomerState
from tests.stack import DATABASES

_SUBJECTS = {
    "^Welcome": "welcome",
    "key was created$": "key_created",
    "key was rotated$": "key_rotated",
    "key was revoked$": "key_revoked",
    "plan changed": "plan_changed",
    "plan was cancelled$": "cancelled",
    "^Sign in|subscription$": "link",
    " 80%": "quota_80",
    " 100%": "quota_100",
}
# Longer than the gate takes to report its counts, and than a replica waits for an orphaned message.
_QUIET_SECONDS = 3
_STALL_SECONDS = 75


class Inspector:
    def __init__(self, deployment, clients, config):
        self._deployment, self._clients = deployment, clients
        self._mongo = MongoClient(deployment.groups["mongodb"].url)
        self._waiting = [
            *topology.all_queues(),
            *map(topology.retry_exchange, config.bus.retry_delays),
        ]
        self._dead = [topology.dead_queue(queue) for queue in topology.all_queues()]
        self.replayed = 0

    def close(self):
        self._mongo.close()

    async def keytoll(self, *arguments):
        done = await asyncio.to_thread(self._deployment.keytoll, *arguments)
        if done.returncode:
            raise RuntimeError(f"keytoll {' '.join(arguments)} failed: {done.stderr}")
        return done.stdout

    async def settle(self, unfinished=lambda: 0):
        """Replays dead letters until nothing is left or progress stops. Returns what is left."""
        waiting, quiet_since = None, time.monotonic()
        while True:
            left, now = await self._unhandled(), time.monotonic()
            previous, waiting = waiting, unfinished()
            if waiting != previous:
                deadline = now + _STALL_SECONDS
            if waiting or any(left.values()):
                quiet_since = now
            if now > min(deadline, quiet_since + _QUIET_SECONDS):
                return left
            if dead := sum(left[queue] for queue in self._dead):
                await self.keytoll("dlq", "replay", "--all", "--yes")
                self.replayed += dead
            await asyncio.sleep(0.3)

    async def open_letters(self):
        return len(json.loads(await self.keytoll("dlq", "list", "--json")))

    async def _unhandled(self):
        left = await asyncio.to_thread(self._in_databases)
        url = self._deployment.groups["rabbitmq"].url.split(",")[0]
        async with await aio_pika.connect(url) as connection:
            channel = await connection.channel()
            for name in (*self._waiting, *self._dead):
                queue = await channel.declare_queue(name, passive=True)
                left[name] = queue.declaration_result.message_count
        webhooks = await self._clients.stripe("GET", "/_sandbox/webhooks")
        return left | {"Stripe's deliveries": webhooks["pending"]}

    def _in_databases(self):
        # AMQP does not count the messages that a consumer holds, but slow work holds a lease.
        wanted = {"outbox": {}, "leases": {"$expr": {"$gt": ["$until", "$$NOW"]}}}
        return {
            f"{database}.{name}": self._mongo[database][name].count_documents(query)
            for database in DATABASES
            for name, query in wanted.items()
        }

    async def customer_states(self, emails):
        held = defaultdict(CustomerState, {email: CustomerState() for email in emails})
        owners = {each["id"]: held[each["email"]] for each in await self._listed("customers")}
        for owner in owners.values():
            owner.stripe_customers += 1
        for subscription in await self._listed("subscriptions", status="all"):
            owners[subscription["customer"]].subscriptions.append(subscription["status"])
        paid = set()
        for invoice in await self._listed("invoices"):
            owners[invoice["customer"]].invoices[invoice["billing_reason"]] += 1
            if invoice["status"] == "paid":
                paid.add(invoice["id"])
        for item in await self._listed("invoiceitems"):
            if "keytoll_entry" in item["metadata"] and item["invoice"] in paid:
                owners[item["customer"]].overage_cents += item["amount"]
        for mail in await self._clients.mails():
            subject = mail["subject"]
            template = next((t for p, t in _SUBJECTS.items() if re.search(p, subject)), subject)
            held[mail["to"]].mails[template] += 1
        database = self._mongo.keytoll_accounts
        for account in database.accounts.find({"subscription": {"$ne": None}}):
            subscription, owner = account["subscription"], held[account["email"]]
            owner.accounts.append((subscription["tier"], subscription["status"]))
            live = database.keys.find({"account_id": account["_id"], "revoked_at": None})
            owner.live_keys += [key["_id"] for key in live]
        return dict(held)

    async def _listed(self, resource, **query):
        found = []
        while True:
            after = {"starting_after": found[-1]["id"]} if found else {}
            params = {"limit": 100, **query, **after}
            page = await self._clients.stripe("GET", f"/v1/{resource}", params=params)
            found += page["data"]
            if not page["has_more"]:
                return found

    def exposed(self, secrets):
        """How many of the secrets each dump holds. The servers' own files hold the past too."""
        directory = self._deployment.directory
        with (directory / "mongodb.dump").open("wb") as dump:
            for database in map(self._mongo.get_database, DATABASES):
                for name in database.list_collection_names():
                    dump.writelines(map(bson.encode, database[name].find()))
        places = {
            "MongoDB": "mongodb.dump",
            "Redis": "redis*",
            "the queues": "rabbitmq",
            "the logs": "logs",
        }
        found = {}
        for dump, pattern in places.items():
            paths = list(directory.glob(pattern))
            assert _search(paths, ["acct_", "msg_"], "-l"), f"The dump of {dump} is empty."
            found[dump] = len(set(_search(paths, secrets, "-oh")))
        return found


def _search(paths, texts, output):
    command = ["grep", "-raF", output, "-f", "-", *paths]
    done = subprocess.run(command, input="\n".join(texts).encode(), capture_output=True)
    return done.stdout.splitlines()
