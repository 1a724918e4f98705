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
from keytoll_ops.console.context import DESK, Desk, form_of, render
from keytoll_ops.console.overview import GROUPS
from keytoll_ops.dead_letters import actions, views
from keytoll_ops.dead_letters.actions import Order
from keytoll_ops.dead_letters.connection import with_aliases
from keytoll_ops.dead_letters.records import Action, Verb
from keytoll_ops.dead_letters.selection import DEFAULT_RATE, FILTERS, Selection, State, parse_age

log = structlog.get_logger()
routes = web.RouteTableDef()

_PAGE = 50
_ACTING = "/letters/{verb:replay|discard|restore}"
_MOST_RATE = 1_000_000


async def _selection(
    desk: Desk, given: Mapping[str, str], state: str
) -> tuple[Selection, str | None]:
    text = {name: given.get(name, "").strip()[:300] or None for name in (*FILTERS, "id")}
    try:
        if state not in list(State):
            raise ValueError(f"The state is one of: {', '.join(State)}.")
        for age in filter(None, (text["older_than"], text["newer_than"])):
            parse_age(age)
        if (account := text["account"]) and "@" in account:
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
    return await with_aliases(desk.bus, selection) if account else (selection, None)


def _subject(verb: str) -> State:
    return State.discarded if verb == "restore" else State.open


@routes.get("/letters")
async def list_letters(request: web.Request) -> web.Response:
    desk, query = request.app[DESK], request.query
    selection, warning = await _selection(desk, query, query.get("state", State.open))
    return render(
        request,
        "letters",
        selection=selection,
        warning=warning,
        states=list(State),
        queues=topology.all_queues(),
        total=await desk.archive.count(selection),
        groups=await desk.archive.groups(selection, GROUPS),
        page=await desk.archive.page(selection, _PAGE, query.get("after")),
    )


@routes.get(r"/letters/{id:dl_\w+}")
async def show_letter(request: web.Request) -> web.Response:
    archive = request.app[DESK].archive
    if (letter := await archive.letters.get(request.match_info["id"])) is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such dead letter.")
    facts = views.details(letter, await archive.body_of(letter))
    return render(
        request,
        "letter",
        letter=letter,
        fields=views.fields(facts),
        accounts=[name for name in letter.mentions if name.startswith("acct_")][:10],
        headings=views.HISTORY_HEADINGS,
        history=views.history_rows(facts),
        body=views.body_text(facts),
        traceback=letter.traceback and display.printable(letter.traceback, lines=True),
    )


@routes.get(_ACTING)
async def confirm(request: web.Request) -> web.Response:
    """The dry run. Its form fixes the moment, so that only what was shown is acted on."""
    desk, verb = request.app[DESK], request.match_info["verb"]
    selection, warning = await _selection(desk, request.query, _subject(verb))
    selection = replace(selection, as_of=clock.now())
    return render(
        request,
        "confirm",
        verb=verb,
        selection=selection,
        warning=warning,
        rate=DEFAULT_RATE,
        total=await desk.archive.count(selection),
        groups=await desk.archive.groups(selection, GROUPS),
    )


@routes.post(_ACTING)
async def act(request: web.Request) -> web.Response:
    desk, verb = request.app[DESK], cast(Verb, request.match_info["verb"])
    form = await form_of(request)
    selection, _ = await _selection(desk, form, _subject(verb))
    try:
        as_of = min(datetime.fromisoformat(form.get("as_of", "")), clock.now())
    except (ValueError, TypeError):
        raise Refused(ErrorCode.VALIDATION_ERROR, "as_of must be a time, with its zone.") from None
    reason = form.get("reason", "")[:500] or None
    if verb == "discard" and not reason:
        raise Refused(ErrorCode.VALIDATION_ERROR, "Discarding takes a reason.")
    operator = desk.access.operator(request)
    assert operator
    rate = _rate(form.get("rate") or str(DEFAULT_RATE)) if verb == "replay" else 0
    order = Order(verb, replace(selection, as_of=as_of), operator.name, reason, rate)
    action = await actions.begin(desk.archive, order)
    work = desk.running[action.id] = asyncio.create_task(_carry_out(desk, order, action))
    await asyncio.wait([work], timeout=1)  # most are done by then, and need no progress bar
    return web.Response(status=303, headers={"Location": f"/audit/{action.id}"})


def _rate(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) <= _MOST_RATE):
        raise Refused(
            ErrorCode.VALIDATION_ERROR, f"The rate is a whole number from 0 to {_MOST_RATE:,}."
        )
    return int(text)


async def _carry_out(desk: Desk, order: Order, action: Action) -> None:
    try:
        await actions.carry_out(desk.archive, desk.bus, order, action)
    except Exception as error:
        log.error("an action was cut short", action=action.id, error=repr(error))
    finally:
        del desk.running[action.id]


@routes.get("/audit")
async def audit(request: web.Request) -> web.Response:
    found = await request.app[DESK].archive.audit(_PAGE + 1, request.query.get("after"))
    return render(
        request,
        "audit",
        headings=views.AUDIT_HEADINGS,
        rows=[views.audit_row(action) for action in found[:_PAGE]],
        after=found[_PAGE - 1].id if len(found) > _PAGE else None,
    )


@routes.get("/audit/{id}")
async def progress(request: web.Request) -> web.Response:
    desk = request.app[DESK]
    running = request.match_info["id"] in desk.running
    if (action := await desk.archive.actions.get(request.match_info["id"])) is None:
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
    if work := request.app[DESK].running.get(action_id):
        work.cancel()
        await asyncio.wait([work])
    return web.Response(status=303, headers={"Location": request.raw_path.removesuffix("/stop")})
