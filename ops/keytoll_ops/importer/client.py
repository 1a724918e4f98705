"""Sending an import to the services. Nothing is added until every row has been checked."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator

from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.support import (
    BadRow,
    FindCustomerOwners,
    ImportAccounts,
    ImportedAccount,
    ImportResult,
)
from keytoll_ops.client import ask
from keytoll_ops.importer.rules import ImportFile
from keytoll_ops.progress import progress_bar

Batch = list[ImportedAccount]

# Small, so that the accounts service can answer the gate's look-ups between batches.
_KEYS_PER_BATCH = 500
_CONCURRENCY = 2


async def import_accounts(bus: Bus, import_file: ImportFile, dry_run: bool) -> ImportResult:
    batches, bad_rows = list(_batches(import_file.accounts)), list(import_file.bad_rows)

    async def check(batch: Batch) -> ImportResult:
        bad_rows.extend(await _check_customers(bus, batch))
        return await ask(bus, ImportAccounts(accounts=batch, dry_run=True))

    async def add(batch: Batch) -> ImportResult:
        result = await ask(bus, ImportAccounts(accounts=batch))
        if result.bad_rows:
            row = result.bad_rows[0]
            raise Refused(
                ErrorCode.VALIDATION_ERROR, f"Line {row.line} has just gone bad. {row.cause}"
            )
        return result

    checked = await _send("Checking", batches, check)
    bad_rows += checked.bad_rows
    if bad_rows:
        return ImportResult(bad_rows=sorted(bad_rows, key=lambda row: row.line))
    if dry_run or not (checked.keys_added or checked.customers_to_link):
        return checked
    try:
        return await _send("Adding", batches, add)
    except Refused as error:
        cause = f"{error}\nA part of the file may be in. Run this again to add the rest."
        raise Refused(error.code, cause) from None


def _batches(accounts: list[ImportedAccount]) -> Iterator[Batch]:
    batch: Batch = []
    keys = 0
    for account in accounts:
        batch.append(account)
        keys += len(account.keys)
        if keys >= _KEYS_PER_BATCH:
            yield batch
            batch, keys = [], 0
    if batch:
        yield batch


async def _check_customers(bus: Bus, batch: Batch) -> list[BadRow]:
    """Refuses Stripe customers that another account has, and marks those already linked."""
    ids = [each.stripe_customer_id for each in batch if each.stripe_customer_id]
    if not ids:
        return []
    owners = (await ask(bus, FindCustomerOwners(stripe_customer_ids=ids))).emails
    bad_rows = []
    for index, account in enumerate(batch):
        owner = owners.get(account.stripe_customer_id or "")
        if owner == account.email:
            batch[index] = account.model_copy(update={"linked": True})
        elif owner:
            cause = "Billing has this Stripe customer under another address."
            bad_rows.append(BadRow(line=account.keys[0].line, cause=cause))
    return bad_rows


async def _send(
    label: str, batches: list[Batch], work: Callable[[Batch], Awaitable[ImportResult]]
) -> ImportResult:
    totals: Counter[str] = Counter()
    bad_rows: list[BadRow] = []
    waiting = iter(batches)
    with progress_bar(label, sum(map(len, batches))) as advance:

        async def sender() -> None:
            for batch in waiting:
                result = await work(batch)
                totals.update(result.model_dump(exclude={"bad_rows"}))
                bad_rows.extend(result.bad_rows)
                advance(len(batch))

        try:
            async with asyncio.TaskGroup() as senders:
                for _ in range(_CONCURRENCY):
                    senders.create_task(sender())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
    return ImportResult(bad_rows=bad_rows, **totals)
