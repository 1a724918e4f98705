"""One reader and writer of a customer at a time, so that an old read never lands last."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from keytoll_billing.app import App
from keytoll_billing.customers.records import Customer
from keytoll_chassis.storage.leases import Lease


class LockedCustomer:
    """A customer whose lease this task holds. Change its attributes, then `save`."""

    def __init__(self, app: App, customer: Customer, lease: Lease) -> None:
        self._app = app
        self._lease = lease
        self.customer = customer

    async def commit(self, work: Callable[[], Awaitable[object]]) -> None:
        """Runs `work` in a transaction that fails if the lease has been lost."""

        async def fenced() -> None:
            await self._lease.confirm()
            await work()

        await self._app.store.transact(fenced)

    async def save(self) -> None:
        await self.commit(lambda: self._app.customers.save(self.customer))


@asynccontextmanager
async def lock(app: App, account_id: str, email: str) -> AsyncIterator[LockedCustomer]:
    async with app.store.leases.hold(f"customer:{account_id}") as lease:
        stored = await app.customers.get(account_id)
        yield LockedCustomer(app, stored or Customer(id=account_id, email=email), lease)
