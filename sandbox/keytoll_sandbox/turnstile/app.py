"""The Turnstile stand-in's routes."""

from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from uuid import UUID

from aiohttp import web
from pydantic import BaseModel, ValidationError

from keytoll_sandbox.faults import Faults
from keytoll_sandbox.stand_in import new_app, parse
from keytoll_sandbox.turnstile import SECRET_KEY, SITE_KEY
from keytoll_sandbox.turnstile.tokens import Challenge, Tokens, failure

# Pages on any origin may load the widget. As at Cloudflare, they cannot read siteverify.
ANY_ORIGIN = {"Access-Control-Allow-Origin": "*"}


class Verification(BaseModel):
    secret: str = ""
    response: str = ""
    remoteip: str | None = None
    idempotency_key: UUID | None = None


def create_app(data: Path) -> web.Application:
    app = new_app()
    faults = Faults(app)
    tokens = Tokens()
    widget = files("keytoll_sandbox.turnstile")

    async def siteverify(request: web.Request) -> web.Response:
        fault = await faults.apply()
        if fault and fault.status:
            return web.json_response(failure(fault.name or "internal-error"), status=fault.status)
        verification = await _read_verification(request)
        if verification is None:
            return web.json_response(failure("bad-request"), status=400)
        if verification.secret != SECRET_KEY:
            code = "invalid-input-secret" if verification.secret else "missing-input-secret"
            return web.json_response(failure(code), status=400)
        if not verification.response:
            return web.json_response(failure("missing-input-response"))
        key = str(verification.idempotency_key) if verification.idempotency_key else None
        return web.json_response(tokens.verify(verification.response, key, datetime.now(UTC)))

    async def issue(request: web.Request) -> web.Response:
        token = tokens.issue(await parse(request, Challenge), datetime.now(UTC))
        return web.json_response({"token": token}, headers=ANY_ORIGIN)

    async def solve(request: web.Request) -> web.Response:
        """The widget's challenge. It is a script, so a page's policy needs only `script-src`."""
        query = dict(request.query)
        query.pop("attempt", None)
        if query.pop("sitekey", None) != SITE_KEY:
            raise web.HTTPBadRequest(text=f"The sandbox's site key is {SITE_KEY}.")
        try:
            token = tokens.issue(Challenge.model_validate(query), datetime.now(UTC))
        except ValidationError:
            raise web.HTTPBadRequest(text="The action or cData is not valid.") from None
        return _script(f'document.currentScript.dataset.token = "{token}";')

    async def api(request: web.Request) -> web.Response:
        return _script((widget / "api.js").read_text(encoding="utf-8"))

    app.router.add_post("/turnstile/v0/siteverify", siteverify)
    app.router.add_get("/turnstile/v0/api.js", api)
    app.router.add_get("/turnstile/v0/challenge.js", solve)
    app.router.add_post("/_sandbox/tokens", issue)
    return app


async def _read_verification(request: web.Request) -> Verification | None:
    try:
        if request.content_type == "application/json":
            return Verification.model_validate_json(await request.read())
        return Verification.model_validate(dict(await request.post()))
    except ValueError:
        return None


def _script(source: str) -> web.Response:
    headers = {**ANY_ORIGIN, "Cache-Control": "no-store"}
    return web.Response(text=source, content_type="text/javascript", headers=headers)
