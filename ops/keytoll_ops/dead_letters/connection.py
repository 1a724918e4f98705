"""How a command reaches the archive, and who is running it."""

import asyncio
import getpass
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from pymongo.errors import PyMongoError

from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.telemetry import logs
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.support import ExportCustomer, FindPerson
from keytoll_ops.client import ask
from keytoll_ops.connection import load_settings, on_bus
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.dead_letters.selection import Selection

T = TypeVar("T")


def operator_name() -> str:
    """As the operator's machine says. In a container, KEYTOLL_OPERATOR names the person."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return os.environ.get("KEYTOLL_OPERATOR") or f"{user}@{socket.gethostname()}"


@asynccontextmanager
async def _open_archive(url: str) -> AsyncIterator[Archive]:
    archive = Archive(url)
    try:
        await archive.open()
        yield archive
    except PyMongoError as error:
        cause = logs.masked(str(error))[:200]
        raise Unavailable(f"MongoDB cannot be used at KEYTOLL_MONGODB_URL: {cause}") from None
    finally:
        archive.close()


def on_archive(directory: Path | None, work: Callable[[Archive], Awaitable[T]]) -> T:
    url = load_settings(directory).require("mongodb_url")
    logs.configure("ops", "error")

    async def run() -> T:
        async with _open_archive(url) as archive:
            return await work(archive)

    return asyncio.run(run())


def on_archive_and_bus(directory: Path | None, work: Callable[[Archive, Bus], Awaitable[T]]) -> T:
    url = load_settings(directory).require("mongodb_url")

    async def run(bus: Bus) -> T:
        async with _open_archive(url) as archive:
            return await work(archive, bus)

    return on_bus(directory, run)


async def with_aliases(bus: Bus, selection: Selection) -> tuple[Selection, str | None]:
    """A message names an account by its id, its email address or its Stripe customer.

    Also returns a warning if a service that knows these names is down.
    """
    aliases: tuple[str, ...] = ()
    warning = None
    try:
        person = await ask(bus, FindPerson(account=selection.account or ""))
        aliases = (person.account_id, person.email)
        customer = await ask(bus, ExportCustomer(account_id=person.account_id))
        if customer.stripe_customer_id:
            aliases += (customer.stripe_customer_id,)
    except Refused as error:
        if error.code != ErrorCode.NOT_FOUND:
            warning = f"{error} Letters that name the account in another way are missed."
    return replace(selection, aliases=aliases), warning
