"""Marking functions as handlers, and finding them.

A handler takes its service's wiring and one typed message, and returns the reply, if any.
"""

import typing
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar

from keytoll_contracts import catalogue
from keytoll_contracts.base import Message, Model, Reply, Request

Function = Callable[[Any, Any], Awaitable[Model | None]]
Dispatch = Callable[[Message], Awaitable[Reply]]
F = TypeVar("F", bound=Function)


@dataclass(frozen=True)
class Handler:
    kind: type[Message]
    run: Function
    atomic: bool


def _mark(function: F, atomic: bool) -> F:
    hints = typing.get_type_hints(function)
    kind = list(hints.values())[1]
    # mypy checks the body against this annotation, so together they tie the reply to the request.
    expected = kind.reply_type() if issubclass(kind, Request) else type(None)
    if hints["return"] is not expected:
        raise TypeError(
            f"{function.__name__} handles {kind.__name__}, so it must return {expected.__name__}."
        )
    function.__dict__["handler"] = Handler(kind, function, atomic)
    return function


def handler(function: F) -> F:
    """It only reads, or is safe to repeat by its own means."""
    return _mark(function, atomic=False)


def atomic(function: F) -> F:
    """It runs in one transaction, and takes effect once however often its message comes.

    The transaction may be tried again, so the function touches nothing but the store.
    """
    return _mark(function, atomic=True)


def collect(service: str, *modules: ModuleType) -> dict[type[Message], Handler]:
    """The modules' handlers, which must be exactly those that the catalogue expects."""
    found = {}
    for module in modules:
        for value in vars(module).values():
            marked = getattr(value, "__dict__", {}).get("handler")
            if isinstance(marked, Handler):
                found[marked.kind] = marked
    odd = found.keys() ^ set(catalogue.handled_by(service))
    if odd:
        raise LookupError(
            f"The handlers of {service} and the catalogue differ on {sorted(k.TYPE for k in odd)}. "
            "Each message needs a handler, in a module that the service's service.py lists."
        )
    return found


def as_reply(result: Model | None) -> Reply:
    return Reply(data=result.model_dump(mode="json") if result else {})


def dispatcher(app: object, handlers: dict[type[Message], Handler]) -> Dispatch:
    """For a service with no database."""

    async def dispatch(message: Message) -> Reply:
        return as_reply(await handlers[type(message)].run(app, message))

    return dispatch
