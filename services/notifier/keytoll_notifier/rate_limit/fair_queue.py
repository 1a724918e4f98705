"""The order in which waiting mail goes."""

from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class FairQueue(Generic[T]):
    """The lowest priority number first. Within a priority, recipients take turns."""

    def __init__(self) -> None:
        # A dictionary keeps the order of insertion, which is the order of the recipients' turns.
        self._waiting: dict[int, dict[str, deque[T]]] = {}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def push(self, priority: int, recipient: str, item: T) -> None:
        self._waiting.setdefault(priority, {}).setdefault(recipient, deque()).append(item)
        self._length += 1

    def peek(self) -> tuple[int, T]:
        priority = min(self._waiting)
        return priority, next(iter(self._waiting[priority].values()))[0]

    def pop(self) -> T:
        priority = min(self._waiting)
        recipients = self._waiting[priority]
        recipient = next(iter(recipients))
        items = recipients.pop(recipient)
        item = items.popleft()
        if items:
            recipients[recipient] = items
        if not recipients:
            del self._waiting[priority]
        self._length -= 1
        return item
