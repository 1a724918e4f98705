"""Looking a customer up. Changes are made with `keytoll accounts`."""

from aiohttp import web

from keytoll_contracts.support import ListAccounts, ShowAccount
from keytoll_ops.accounts import views
from keytoll_ops.client import ask
from keytoll_ops.console.context import CONTEXT, render
from keytoll_ops.notices import client

routes = web.RouteTableDef()


@routes.get("/customers")
async def search(request: web.Request) -> web.Response:
    search_text = request.query.get("q", "").strip()[:254]
    if search_text.startswith("acct_") and search_text.isascii() and search_text.isidentifier():
        return web.Response(status=303, headers={"Location": f"/customers/{search_text}"})
    query = ListAccounts(email_prefix=search_text.lower(), after=request.query.get("after"))
    page = await ask(request.app[CONTEXT].bus, query)
    return render(request, "customers", search_text=search_text, page=page)


@routes.get("/customers/{id}")
async def show(request: web.Request) -> web.Response:
    bus = request.app[CONTEXT].bus
    details = await ask(bus, ShowAccount(account=request.match_info["id"]))
    return render(
        request,
        "customer",
        account=details.account,
        fields=views.detail_fields(details),
        notices=await client.try_list_open(bus, details.account.grant.account_id),
        key_headings=views.KEY_HEADINGS,
        keys=[views.key_row(key) for key in details.keys],
        audit_headings=views.AUDIT_HEADINGS,
        audit=[views.audit_row(entry) for entry in details.audit],
    )
