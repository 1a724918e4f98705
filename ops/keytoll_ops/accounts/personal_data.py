"""Exporting and erasing one person's data, across every service and the dead letters."""

from dataclasses import dataclass
from typing import Any

from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.support import (
    EXPORT_PARTS,
    CloseAccount,
    EraseAccount,
    EraseCustomer,
    ErasedCustomer,
    EraseRecipient,
    ExportAccountV2,
    ExportCustomer,
    FindPerson,
    Person,
)
from keytoll_ops.client import ask, enforce
from keytoll_ops.dead_letters import actions
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.dead_letters.collector import collect_once


async def export(bus: Bus, account: str) -> dict[str, Any]:
    person = await ask(bus, FindPerson(account=account))
    parts: dict[str, list[Any]] = {}
    for part in EXPORT_PARTS if person.has_account else ():
        request = ExportAccountV2(account=person.account_id, part=part)
        page = await ask(bus, request)
        parts[part] = list(page.records)
        while page.next:
            page = await ask(bus, request.model_copy(update={"after": page.next}))
            parts[part] += page.records
    billing = await ask(bus, ExportCustomer(account_id=person.account_id))
    return {
        "exported_at": clock.now(),
        "account_id": person.account_id,
        "email": person.email,
        "account": parts.pop("account", [None])[0],
        **parts,
        "billing": billing.records,
    }


@dataclass(frozen=True)
class Erasure:
    person: Person
    billing: ErasedCustomer
    dead_letters: int = 0


async def plan_erasure(bus: Bus, account: str, cancel: bool) -> Erasure:
    """Changes nothing. Raises Refused if a subscription would go on charging."""
    person = await ask(bus, FindPerson(account=account))
    billing = await ask(bus, EraseCustomer(person=person, dry_run=True))
    if billing.subscriptions and not cancel:
        raise Refused(
            ErrorCode.VALIDATION_ERROR,
            f"{person.email} has a live Stripe subscription ({', '.join(billing.subscriptions)}), "
            "which would go on charging. Add --cancel-subscription to end it now, with no refund.",
        )
    return Erasure(person, billing)


async def erase(bus: Bus, archive: Archive, person: Person, cancel: bool, operator: str) -> Erasure:
    """Each step can be repeated. The account goes last, because a retry looks it up first."""
    closed = await ask(bus, CloseAccount(account_id=person.account_id))
    try:
        await enforce(bus, closed.grants, "The keys are revoked")
        await ask(bus, EraseRecipient(account_id=person.account_id))
        billing = await ask(bus, EraseCustomer(person=person, cancel=cancel))
        await collect_once(archive, bus.urls)
        letters = await actions.erase(archive, person, billing.stripe_customer_id, operator)
        await ask(bus, EraseAccount(account_id=person.account_id, email=person.email))
    except Refused as error:
        cause = f"{error}\nThe account is closed, and not yet erased. Run this again to finish."
        raise Refused(error.code, cause) from None
    return Erasure(person, billing, letters)
