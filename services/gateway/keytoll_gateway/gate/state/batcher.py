"""Work that is done for all who are waiting at once. No timer holds anyone back."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

import structlog

from keytoll_chassis.errors import Unavailable

log = structlog.get_logger()

T = TypeVar("T")
R = TypeVar("R")
Callback = Callable[[R | Unavailable], None]

# Behind a long queue a batch grows, so that a distant server's round trip does not set the pace.
_MAX_GROWN = 128


class Batcher(Generic[T, R]):
    """At most `concurrency` batches are under way. `work` gives one result for each item."""

    def __init__(
        self, work: Callable[[list[T]], Awaitable[Sequence[R]]], size: int, concurrency: int
    ) -> None:
        self._work = work
        self._size = size
        self._concurrency = concurrency
        self._tasks: set[asyncio.Task[None]] = set()
        self._items: list[T] = []
        self._waiters: list[Callback[R]] = []

    def submit(self, item: T) -> asyncio.Future[R]:
        answer: asyncio.Future[R] = asyncio.Future()
        self.submit_then(item, partial(_resolve, answer))
        return answer

    def submit_then(self, item: T, then: Callback[R]) -> None:
        """Cheaper than a future, for a caller that has no task."""
        self._items.append(item)
        self._waiters.append(then)
        # A batch starts when the ready tasks have run. Only a full batch is worth a further one.
        if not self._tasks or (
            len(self._items) == self._size and len(self._tasks) < self._concurrency
        ):
            self._tasks.add(asyncio.create_task(self._drain(), context=contextvars.Context()))

    async def idle(self) -> None:
        """Returns once all that was submitted is answered."""
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def _let_fill(self) -> None:
        """A batch costs as much as ten items. So it waits while each turn of the loop adds some."""
        seen = 0
        while seen < len(self._items) < self._size:
            seen = len(self._items)
            await asyncio.sleep(0)

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while len(self._items) >= (1 if len(self._tasks) == 1 else self._size):
                await self._let_fill()
                if not self._items:
                    break
                size = max(self._size, min(len(self._items) // 4, _MAX_GROWN))
                items, waiters = self._items[:size], self._waiters[:size]
                del self._items[:size], self._waiters[:size]
                results: Sequence[R | Unavailable]
                try:
                    results = await self._work(items)
                except Exception as error:
                    # Those in the queue fail too, or they would wait out a second timeout.
                    waiters += self._waiters
                    self._items, self._waiters = [], []
                    # One each: a shared exception would gather every waiter's traceback.
                    results = [Unavailable(repr(error)) for _ in waiters]
                # Not yet, so that the next batch is under way while these are answered.
                loop.call_soon(_tell, waiters, results)
        finally:
            self._tasks.discard(asyncio.current_task())


def _tell(waiters: list[Callback[R]], results: Sequence[R | Unavailable]) -> None:
    for then, result in zip(waiters, results, strict=True):
        try:
            then(result)
        except Exception:  # the others are still owed theirs
            log.exception("a waiter failed")


def _resolve(answer: asyncio.Future[R], result: R | Unavailable) -> None:
    if answer.done():
        return
    if isinstance(result, Unavailable):
        answer.set_exception(result)
    else:
        answer.set_result(result)
