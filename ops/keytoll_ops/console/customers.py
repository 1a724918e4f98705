"""Looking a customer up. Changes are made with `keytoll accounts`."""

from aiohttp import web

from keytoll_contracts.support import ListAccounts, ShowAccount
from keytoll_ops.accounts import views
from keytoll_ops.client import ask
from keytoll_ops.console.context import DESK, render
from keytoll_ops.notices import client

routes = web.RouteTableDef()


@routes.get("/customers")
async def search(request: web.Request) -> web.Response:
    asked = request.query.get("q", "").strip()[:254]
    if asked.startswith("acct_") and asked.isascii() and asked.isidentifier():
        return web.Response(status=303, headers={"Location": f"/customers/{asked}"})
    wanted = ListAccounts(email_prefix=asked.lower(), after=request.query.get("after"))
    page = await ask(request.app[DESK].bus, wanted)
    return render(request, "customers", asked=asked, page=page)


@routes.get("/customers/{id}")
async def show(request: web.Request) -> web.Response:
    bus = request.app[DESK].bus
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
