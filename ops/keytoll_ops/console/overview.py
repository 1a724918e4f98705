"""The first page: what has failed, which services consume, and how deep their queues are."""

from dataclasses import dataclass

from aiohttp import web
from pymongo.errors import PyMongoError

from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging import topology
from keytoll_contracts import catalogue
from keytoll_ops import queues
from keytoll_ops.console.context import CONTEXT, ConsoleContext, render
from keytoll_ops.dead_letters.selection import Selection
from keytoll_ops.notices import client

routes = web.RouteTableDef()

MAX_GROUPS = 50


@dataclass(frozen=True)
class Queues:
    work: dict[str, queues.Depth]
    retrying: int
    processes: dict[str, int]  # by service: those that consume every one of its queues


async def _measure(context: ConsoleContext) -> Queues:
    names = topology.all_queues()
    waits = [topology.retry_exchange(delay) for delay in set(context.bus.rules.retry_delays)]
    async with queues.connected(context.bus.urls) as connection:
        depths = await queues.depths(connection, [*names, *waits])
    return Queues(
        work={name: depths[name] for name in names},
        retrying=sum(depths[name].messages for name in waits),
        processes={
            service: min(depths[name].consumers for name in catalogue.queues_of(service))
            for service in catalogue.SUBSCRIPTIONS
        },
    )


@routes.get("/")
async def overview(request: web.Request) -> web.Response:
    """Each part is shown even if another's server is down, as that is when it is needed."""
    context = request.app[CONTEXT]
    try:
        measured = await _measure(context)
    except Unavailable:
        measured = None
    try:
        groups = await context.archive.groups(Selection(), MAX_GROUPS)
        total = await context.archive.count(Selection())
    except PyMongoError:
        groups, total = None, 0
    notices = None
    if measured and measured.processes["billing"]:
        notices = await client.try_list_open(context.bus)
    return render(request, "overview", queues=measured, groups=groups, total=total, notices=notices)
