"""Billing's notices, and marking one as done."""

from aiohttp import web

from keytoll_contracts.operator_notices import ListOperatorNotices
from keytoll_ops.client import ask
from keytoll_ops.console.context import CONTEXT, read_form, render, with_query
from keytoll_ops.notices import client

routes = web.RouteTableDef()

_PAGE = 25


@routes.get("/notices")
async def list_notices(request: web.Request) -> web.Response:
    query = ListOperatorNotices(
        account_id=request.query.get("account") or None,
        done=request.query.get("state") == "done",
        after=request.query.get("after") or None,
        limit=_PAGE,
    )
    return render(request, "notices", query=query, page=await ask(request.app[CONTEXT].bus, query))


@routes.post("/notices/{id}/done")
async def mark_done(request: web.Request) -> web.Response:
    """Leads back to the page that had the form."""
    context, form = request.app[CONTEXT], await read_form(request)
    operator = context.sessions.operator(request)
    assert operator
    notice = await client.mark_done(context.bus, request.match_info["id"], operator.name)
    back = with_query("/notices", account=form.get("account"), after=form.get("after"))
    if form.get("page") == "customer" and notice.account_id:
        back = f"/customers/{notice.account_id}"
    return web.Response(status=303, headers={"Location": back})
