"""Taking in a seller's existing customers, a batch at a time and with no mail."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import Account, Assignment, ReservedEmail
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.audit.records import AuditRecord
from keytoll_accounts.imports.rules import Stored, problems
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.sign_in import principals
from keytoll_chassis import clock
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.support import (
    CustomerLink,
    ImportAccounts,
    ImportedAccount,
    ImportResult,
    LinkCustomers,
)

# Billing goes through these at Stripe's pace, and RabbitMQ limits how long it may hold a message.
_LINKS_PER_MESSAGE = 10


@dataclass
class Changes:
    accounts: list[Account] = field(default_factory=list)
    existing: list[Account] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)
    audit: list[AuditRecord] = field(default_factory=list)
    links: list[CustomerLink] = field(default_factory=list)


@handler
async def import_accounts(app: App, request: ImportAccounts) -> ImportResult:
    if request.dry_run:
        return await _import(app, request)
    return await app.store.transact(partial(_import, app, request))


async def _import(app: App, request: ImportAccounts) -> ImportResult:
    stored = await _read(app, request.accounts)
    # An old file must not bring back someone who asked to be forgotten.
    entries = [entry for entry in request.accounts if not stored.was_erased(entry)]
    bad = [row for entry in entries for row in problems(app.config, stored, entry)]
    if bad:
        return ImportResult(bad_rows=bad)
    if not request.dry_run:
        await _write(app, stored, entries)
    found = [stored.key(key) for entry in entries for key in entry.keys]
    now = clock.now()
    live = sum(key is not None and key_rules.is_live(key, now) for key in found)
    added = sum(key is None for key in found)
    return ImportResult(
        accounts_added=sum(entry.email not in stored.accounts for entry in entries),
        keys_added=added,
        keys_present=live,
        keys_ended=sum(len(entry.keys) for entry in request.accounts) - added - live,
        customers_to_link=sum(map(stored.needs_link, entries)),
    )


async def _read(app: App, entries: list[ImportedAccount]) -> Stored:
    digests = {"$in": [each for entry in entries for key in entry.keys for each in key.digests]}
    accounts = await app.accounts.find({"email": {"$in": [entry.email for entry in entries]}})
    live = {"account_id": {"$in": [each.id for each in accounts]}, "ends_at": {"$gt": clock.now()}}
    counts = await app.keys.aggregate([{"$match": live}, {"$sortByCount": "$account_id"}])
    ids = [entry.stripe_customer_id for entry in entries if entry.stripe_customer_id]
    owners = await app.accounts.find({"imported_customer_id": {"$in": ids}}) if ids else []
    keys = await app.keys.find({"digests": digests})
    return Stored(
        accounts={account.email: account for account in accounts},
        keys={digest: key for key in keys for digest in key.digests},
        erased={erased.id for erased in await app.erased_keys.find({"_id": digests})},
        live_keys=Counter({each["_id"]: each["count"] for each in counts}),
        customers={str(owner.imported_customer_id): owner.email for owner in owners},
    )


async def _write(app: App, stored: Stored, entries: list[ImportedAccount]) -> None:
    strangers = [entry.email for entry in entries if entry.email not in stored.accounts]
    reserved = {
        a.id: a.account_id for a in await app.reserved_emails.find({"_id": {"$in": strangers}})
    }
    changes = Changes()
    for entry in entries:
        _plan(app, stored, entry, reserved.get(entry.email), changes)
    await app.reserved_emails.insert(
        *(
            ReservedEmail(id=a.email, account_id=a.id)
            for a in changes.accounts
            if a.email not in reserved
        )
    )
    await app.accounts.insert(*changes.accounts)
    for account in changes.existing:
        await app.accounts.save(account)
        await principals.lock_account(app, account)
    # The gate is not told: it asks for each key when it first sees it.
    await app.keys.insert(*changes.keys)
    await app.audit.insert(*changes.audit)
    for start in range(0, len(changes.links), _LINKS_PER_MESSAGE):
        app.store.emit(LinkCustomers(links=changes.links[start : start + _LINKS_PER_MESSAGE]))


def _plan(
    app: App, stored: Stored, entry: ImportedAccount, reserved_id: str | None, changes: Changes
) -> None:
    now, keys = clock.now(), stored.new_keys(entry)
    customer_id = entry.stripe_customer_id if stored.needs_link(entry) else None
    if not keys and not customer_id:
        return
    if account := stored.accounts.get(entry.email):
        changes.existing.append(account)
    else:
        account = Account(
            id=reserved_id or new_id("acct"),
            email=entry.email,
            name=entry.name,
            created_at=now,
            version=1,
            proven=True,
            imported=True,
            assignment=Assignment(tier=entry.tier, since=now),
        )
        account.last_plan = access_rules.plan_of(account, app.plans)
        changes.accounts.append(account)
    tier = access_rules.tier_of(account)
    if customer_id:
        account.imported_customer_id = customer_id
        account.assignment = Assignment(tier=tier, since=None)
        changes.links.append(
            CustomerLink(account_id=account.id, stripe_customer_id=customer_id, tier=tier)
        )
    changes.keys += (
        Key(
            id=new_id("key"),
            account_id=account.id,
            digests=key.digests,
            prefix=key.prefix,
            created_at=now,
        )
        for key in keys
    )
    changes.audit.append(
        trail.new_entry(account, principals.OPERATOR, "account.imported", tier=tier, keys=len(keys))
    )
