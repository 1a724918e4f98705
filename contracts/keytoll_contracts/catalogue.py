"""Every message, and the queue that carries it."""

from keytoll_contracts import (
    accounts,
    billing,
    credits,
    gateway,
    keys,
    notifier,
    operator_notices,
    rolling,
    sign_in,
    support,
    usage,
)
from keytoll_contracts.base import Command, Event, Message

COMMANDS_EXCHANGE = "keytoll.commands"
EVENTS_EXCHANGE = "keytoll.events"

_MODULES = (
    accounts,
    billing,
    credits,
    gateway,
    keys,
    notifier,
    operator_notices,
    rolling,
    sign_in,
    support,
    usage,
)

MESSAGES: dict[str, type[Message]] = {
    kind.TYPE: kind
    for module in _MODULES
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, Message) and hasattr(kind, "TYPE")
}

# Listed here, not in each service, so that a publisher can declare its subscribers' queues
# and start order loses nothing.
SUBSCRIPTIONS: dict[str, tuple[type[Event], ...]] = {
    "accounts": (
        billing.SubscriptionChanged,
        credits.PurchaseChanged,
        credits.TopUpFailed,
        gateway.UsageCounted,
        gateway.UsageItemized,
    ),
    "billing": (accounts.CheckoutFulfilled, gateway.UsageCounted),
    "gateway": (keys.GrantsChanged,),
    "notifier": (),
}


def handled_by(service: str) -> list[type[Message]]:
    commands = [k for k in MESSAGES.values() if issubclass(k, Command) and k.owner() == service]
    return [*commands, *SUBSCRIPTIONS[service]]


def queue_of(service: str, kind: type[Message]) -> str:
    return f"keytoll.{service}.{kind.LANE}"


def queues_of(service: str) -> list[str]:
    return sorted({queue_of(service, kind) for kind in handled_by(service)})
