"""Taking in a seller's existing customers, a batch at a time and with no mail."""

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
    live = len([key for key in found if key and key_rules.is_live(key, now)])
    added = found.count(None)
    return ImportResult(
        accounts_added=len([entry for entry in entries if entry.email not in stored.accounts]),
        keys_added=added,
        keys_present=live,
        keys_ended=sum(len(entry.keys) for entry in request.accounts) - added - live,
        customers_to_link=len([entry for entry in entries if stored.needs_link(entry)]),
    )


async def _read(app: App, entries: list[ImportedAccount]) -> Stored:
    digests = [each for entry in entries for key in entry.keys for each in key.digests]
    stripe_ids = [entry.stripe_customer_id for entry in entries if entry.stripe_customer_id]
    accounts = await app.accounts.by_emails([entry.email for entry in entries])
    owners = await app.accounts.by_imported_customers(stripe_ids)
    keys = await app.keys.all_by_digest(digests)
    return Stored(
        accounts={account.email: account for account in accounts},
        keys={digest: key for key in keys for digest in key.digests},
        erased=await app.erased_keys.among(digests),
        live_keys=await app.keys.count_live([account.id for account in accounts], clock.now()),
        customers={str(owner.imported_customer_id): owner.email for owner in owners},
    )


async def _write(app: App, stored: Stored, entries: list[ImportedAccount]) -> None:
    new_emails = [entry.email for entry in entries if entry.email not in stored.accounts]
    reserved = await app.reserved_emails.account_ids(new_emails)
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
