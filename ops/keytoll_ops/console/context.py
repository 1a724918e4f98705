"""What every page is given, and how it is rendered."""

import asyncio
from dataclasses import dataclass, field
from urllib.parse import urlencode

import jinja2
from aiohttp import web

from keytoll_chassis.messaging.bus import Bus
from keytoll_ops import display
from keytoll_ops.console.sessions import Sessions
from keytoll_ops.dead_letters import views
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.notices import views as notice_views


@dataclass(frozen=True)
class ConsoleContext:
    site_name: str
    sessions: Sessions
    archive: Archive
    bus: Bus
    running: dict[str, asyncio.Task[None]] = field(default_factory=dict)  # by action id


CONTEXT = web.AppKey("context", ConsoleContext)


def with_query(path: str, **query: object) -> str:
    given = urlencode({name: value for name, value in query.items() if value})
    return f"{path}?{given}" if given else path


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("keytoll_ops.console"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "text": display.printable,
    "age": views.age,
    "queue": views.short_queue,
    "counted": display.counted,
    "amount": notice_views.amount,
    "waives": notice_views.waives,
    "number": "{:,}".format,
}
_templates.globals["with_query"] = with_query
STYLE = _templates.get_template("style.css").render()


def render(
    request: web.Request, template: str, status: int = 200, **values: object
) -> web.Response:
    context = request.app[CONTEXT]
    text = _templates.get_template(f"{template}.html").render(
        site_name=context.site_name,
        operator=context.sessions.operator(request),
        path=request.path,
        **values,
    )
    return web.Response(text=text, status=status, content_type="text/html")


async def read_form(request: web.Request) -> dict[str, str]:
    return {k: v.strip() for k, v in (await request.post()).items() if isinstance(v, str)}
