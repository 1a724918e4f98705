"""`keytoll`, with the safeguard that CHAOS_WITHOUT names patched out, to show the checker failing.

It patches on import, because each gateway worker is a new interpreter that imports this file.
"""

import asyncio
import os


async def _nothing(*_):
    return None


def without_outbox():
    """Messages are never stored, and go out from memory 2 s after the commit.

    Without the wait, a fault has only milliseconds in which to meet one.
    """
    from keytoll_chassis.storage.outbox import Outbox

    committed = Outbox.committed

    def later(outbox, envelopes):
        asyncio.get_running_loop().call_later(2, committed, outbox, envelopes)

    _replace(Outbox, "save", _nothing)
    _replace(Outbox, "committed", later)


def without_deduplication():
    """No message or Idempotency-Key is known to have come before."""
    from keytoll_chassis.messaging.idempotency import IdempotencyStore

    _replace(IdempotencyStore, "_earlier", _nothing)


def without_revocation_write():
    """A route answers first, and leaves it to the event to tell the gate."""
    from keytoll_chassis import context
    from keytoll_gateway.gate.service import Gate

    apply = Gate.apply

    async def only_for_messages(gate, grants):
        if context.incoming.get(None) is not None:
            await apply(gate, grants)

    _replace(Gate, "apply", only_for_messages)


def _replace(owner, name, function):
    assert hasattr(owner, name), f"{owner.__name__}.{name} has moved"
    setattr(owner, name, function)


SABOTAGES = {
    "outbox": without_outbox,
    "deduplication": without_deduplication,
    "revocation-write": without_revocation_write,
}

if __name__ in ("__main__", "__mp_main__"):
    SABOTAGES[os.environ["CHAOS_WITHOUT"]]()
if __name__ == "__main__":
    from keytoll_ops.cli import main

    main()
