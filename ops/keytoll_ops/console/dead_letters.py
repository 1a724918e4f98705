"""Dead letters: the list, one in detail, acting on them, and the audit trail."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import cast

import structlog
from aiohttp import web

from keytoll_chassis import clock
from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging import topology
from keytoll_contracts.errors import ErrorCode
from keytoll_ops import display
from keytoll_ops.console.context import CONTEXT, ConsoleContext, read_form, render
from keytoll_ops.console.overview import MAX_GROUPS
from keytoll_ops.dead_letters import actions, views
from keytoll_ops.dead_letters.actions import ActionRequest
from keytoll_ops.dead_letters.connection import with_aliases
from keytoll_ops.dead_letters.records import Action, Verb
from keytoll_ops.dead_letters.selection import DEFAULT_RATE, FILTERS, Selection, State, parse_age

log = structlog.get_logger()
routes = web.RouteTableDef()

_PAGE = 50
_ACTION_PATH = "/letters/{verb:replay|discard|restore}"
_MAX_RATE = 1_000_000


async def _selection(
    context: ConsoleContext, given: Mapping[str, str], state: str
) -> tuple[Selection, str | None]:
    text = {name: given.get(name, "").strip()[:300] or None for name in (*FILTERS, "id")}
    try:
        if state not in list(State):
            raise ValueError(f"The state is one of: {', '.join(State)}.")
        for age in filter(None, (text["older_than"], text["newer_than"])):
            parse_age(age)
        account = text["account"]
        if account and "@" in account:
            account = canonical_email(account)
    except ValueError as error:
        raise Refused(ErrorCode.VALIDATION_ERROR, str(error)) from None
    selection = Selection(
        state=State(state),
        ids=tuple(filter(None, [text["id"]])),
        group=text["group"],
        queue=text["queue"],
        type=text["type"],
        error=text["error"],
        older_than=text["older_than"],
        newer_than=text["newer_than"],
        account=account,
    )
    if account:
        return await with_aliases(context.bus, selection)
    return selection, None


def _state_acted_on(verb: str) -> State:
    return State.discarded if verb == "restore" else State.open


@routes.get("/letters")
async def list_letters(request: web.Request) -> web.Response:
    context, query = request.app[CONTEXT], request.query
    selection, warning = await _selection(context, query, query.get("state", State.open))
    return render(
        request,
        "letters",
        selection=selection,
        warning=warning,
        states=list(State),
        queues=topology.all_queues(),
        total=await context.archive.count(selection),
        groups=await context.archive.groups(selection, MAX_GROUPS),
        page=await context.archive.page(selection, _PAGE, query.get("after")),
    )


@routes.get(r"/letters/{id:dl_\w+}")
async def show_letter(request: web.Request) -> web.Response:
    archive = request.app[CONTEXT].archive
    if (letter := await archive.letters.get(request.match_info["id"])) is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such dead letter.")
    data = views.details(letter, await archive.body_of(letter))
    return render(
        request,
        "letter",
        letter=letter,
        fields=views.fields(data),
        accounts=[name for name in letter.mentions if name.startswith("acct_")][:10],
        headings=views.HISTORY_HEADINGS,
        history=views.history_rows(data),
        body=views.body_text(data),
        traceback=letter.traceback and display.printable(letter.traceback, lines=True),
    )


@routes.get(_ACTION_PATH)
async def confirm(request: web.Request) -> web.Response:
    """A dry run. Its form carries the time, so that letters that arrive later are left alone."""
    context, verb = request.app[CONTEXT], request.match_info["verb"]
    selection, warning = await _selection(context, request.query, _state_acted_on(verb))
    selection = replace(selection, as_of=clock.now())
    return render(
        request,
        "confirm",
        verb=verb,
        selection=selection,
        warning=warning,
        rate=DEFAULT_RATE,
        total=await context.archive.count(selection),
        groups=await context.archive.groups(selection, MAX_GROUPS),
    )


@routes.post(_ACTION_PATH)
async def act(request: web.Request) -> web.Response:
    context, verb = request.app[CONTEXT], cast(Verb, request.match_info["verb"])
    form = await read_form(request)
    selection, _ = await _selection(context, form, _state_acted_on(verb))
    try:
        as_of = min(datetime.fromisoformat(form.get("as_of", "")), clock.now())
    except (ValueError, TypeError):
        raise Refused(ErrorCode.VALIDATION_ERROR, "as_of must be a time, with its zone.") from None
    reason = form.get("reason", "")[:500] or None
    if verb == "discard" and not reason:
        raise Refused(ErrorCode.VALIDATION_ERROR, "Discarding takes a reason.")
    operator = context.sessions.operator(request)
    assert operator
    rate = _rate(form.get("rate") or str(DEFAULT_RATE)) if verb == "replay" else 0
    action_request = ActionRequest(
        verb, replace(selection, as_of=as_of), operator.name, reason, rate
    )
    action = await actions.begin(context.archive, action_request)
    task = context.running[action.id] = asyncio.create_task(
        _execute(context, action_request, action)
    )
    await asyncio.wait([task], timeout=1)  # most are done by then, and need no progress bar
    return web.Response(status=303, headers={"Location": f"/audit/{action.id}"})


def _rate(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) <= _MAX_RATE):
        raise Refused(
            ErrorCode.VALIDATION_ERROR, f"The rate is a whole number from 0 to {_MAX_RATE:,}."
        )
    return int(text)


async def _execute(context: ConsoleContext, action_request: ActionRequest, action: Action) -> None:
    try:
        await actions.execute(context.archive, context.bus, action_request, action)
    except Exception as error:
        log.error("an action was cut short", action=action.id, error=repr(error))
    finally:
        del context.running[action.id]


@routes.get("/audit")
async def audit(request: web.Request) -> web.Response:
    entries = await request.app[CONTEXT].archive.audit(_PAGE + 1, request.query.get("after"))
    return render(
        request,
        "audit",
        headings=views.AUDIT_HEADINGS,
        rows=[views.audit_row(action) for action in entries[:_PAGE]],
        after=entries[_PAGE - 1].id if len(entries) > _PAGE else None,
    )


@routes.get("/audit/{id}")
async def progress(request: web.Request) -> web.Response:
    context = request.app[CONTEXT]
    running = request.match_info["id"] in context.running
    if (action := await context.archive.actions.get(request.match_info["id"])) is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such action.")
    fields = dict(zip(views.AUDIT_HEADINGS, views.audit_row(action), strict=True))
    past = actions.past_tense(action.verb)
    page = render(request, "action", action=action, running=running, fields=fields, past=past)
    if running and not action.finished:
        page.headers["Refresh"] = "2"
    return page


@routes.post("/audit/{id}/stop")
async def stop(request: web.Request) -> web.Response:
    action_id = request.match_info["id"]
    if task := request.app[CONTEXT].running.get(action_id):
        task.cancel()
        await asyncio.wait([task])
    return web.Response(status=303, headers={"Location": request.raw_path.removesuffix("/stop")})
