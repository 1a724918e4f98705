"""Whether billing has left anything to an operator."""

import asyncio

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.messaging.bus import CONNECT_SECONDS, Bus
from keytoll_contracts.operator_notices import ListOperatorNotices
from keytoll_ops.display import counted, printable
from keytoll_ops.doctor.results import Finding, failed, ok, skipped
from keytoll_ops.notices.views import headline

_SHOWN = 3
_FIX = (
    "Do what each says; `keytoll notices list` has them all. A notice closes when its cause is "
    "gone, or with `keytoll notices done ID`."
)


async def open_notices(settings: Settings, config: Config) -> list[Finding]:
    try:
        bus = Bus(settings.require_list("rabbitmq_url"), config.bus)
    except ConfigError:
        return [skipped("notices", "rabbitmq")]
    async with bus.running():
        await asyncio.wait_for(bus.wait_connected(), CONNECT_SECONDS)
        page = await bus.request(ListOperatorNotices(limit=_SHOWN))
    if not page.open:
        return [ok("notices", "No notice is open.")]
    lines = [f"Billing has {counted(page.open, 'open notice')}."]
    for notice in page.notices:
        lines += [headline(notice, page.currency), f"    {printable(notice.detail)}"]
    if page.open > len(page.notices):
        lines.append(f"And {page.open - len(page.notices):,} more.")
    return [failed("notices", "\n".join(lines), _FIX)]
