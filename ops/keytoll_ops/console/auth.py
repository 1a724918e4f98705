"""Signing in and out, and the middleware that runs before every page."""

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from pymongo.errors import PyMongoError

from keytoll_chassis.errors import Refused
from keytoll_contracts.errors import ErrorCode
from keytoll_ops.console import sessions
from keytoll_ops.console.context import CONTEXT, STYLE, read_form, render

log = structlog.get_logger()
routes = web.RouteTableDef()

_PUBLIC = ("/sign-in", "/style.css")
_STATUSES = {"not_found": 404, "forbidden": 403, "service_unavailable": 503}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


@web.middleware
async def explain_failures(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refused as refused:
        status, cause = _STATUSES.get(refused.code, 400), str(refused)
    except PyMongoError as error:
        log.warning("a page lacks MongoDB", error=str(error)[:200])
        status, cause = 503, "MongoDB does not answer. Dead letters wait in RabbitMQ meanwhile."
    except web.HTTPNotFound:
        status, cause = 404, "There is no such page."
    except UnicodeError:
        status, cause = 400, "The request is not in UTF-8."
    return render(request, "problem", status, cause=cause)


@web.middleware
async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    if "\0" in request.path + "".join(request.query.values()):
        raise Refused(ErrorCode.VALIDATION_ERROR, "The address has a NUL character in it.")
    is_write = request.method not in ("GET", "HEAD")
    if is_write and sessions.is_cross_origin(request):
        raise Refused(ErrorCode.FORBIDDEN, "This form was sent from another site.")
    if request.path in _PUBLIC:
        return await handler(request)
    operator = request.app[CONTEXT].sessions.operator(request)
    if operator is None:
        return _ask_for_token(request, "/" if is_write else request.raw_path, wrong=False)
    if is_write and operator.csrf_token:
        given = (await read_form(request)).get("csrf_token", "")
        if not sessions.secrets_match(given, operator.csrf_token):
            raise Refused(
                ErrorCode.FORBIDDEN, "This form is stale. Go back, reload it, and try again."
            )
    return await handler(request)


def _ask_for_token(request: web.Request, destination: str, wrong: bool) -> web.Response:
    page = render(request, "sign_in", 401, destination=destination, wrong=wrong)
    page.headers["WWW-Authenticate"] = "Bearer"
    return page


@routes.get("/style.css")
async def style(_: web.Request) -> web.Response:
    return web.Response(text=STYLE, content_type="text/css")


@routes.get("/sign-in")
async def sign_in_form(request: web.Request) -> web.Response:
    return render(request, "sign_in", destination="/", wrong=False)


@routes.post("/sign-in")
async def sign_in(request: web.Request) -> web.Response:
    form = await read_form(request)
    destination = form.get("destination", "/")
    is_local = destination.startswith("/") and not destination.startswith("//")
    if not is_local or "\\" in destination or not destination.isprintable():
        destination = "/"
    name = f"{form.get('name', '')[:60] or 'an operator'} (console, {request.remote})"
    cookie = request.app[CONTEXT].sessions.sign_in(form.get("token", ""), name)
    if cookie is None:
        log.warning("a wrong operator token", client=request.remote)
        return _ask_for_token(request, destination, wrong=True)
    log.info("an operator signed in", operator=name)
    response = web.Response(status=303, headers={"Location": destination})
    response.set_cookie(
        sessions.COOKIE,
        cookie,
        max_age=sessions.SESSION_SECONDS,
        httponly=True,
        samesite="Strict",
        secure=request.headers.get("Origin", "").startswith("https:"),
    )
    return response


@routes.post("/sign-out")
async def sign_out(request: web.Request) -> web.Response:
    request.app[CONTEXT].sessions.sign_out(request)
    response = web.Response(status=303, headers={"Location": "/sign-in"})
    response.del_cookie(sessions.COOKIE)
    return response
