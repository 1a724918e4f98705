"""Keytoll's own reference: OpenAPI, its page, the guide for agents, and a page for each error."""

import json
from functools import cache
from http import HTTPStatus
from typing import Any

from fastapi import APIRouter, FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi.responses import HTMLResponse, JSONResponse, PlainTextResponse
from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.dashboard.price_list import price_list
from keytoll_gateway.dashboard.protections import page_headers
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import MEDIA_TYPE, PROBLEM_TYPES, Problem
from keytoll_gateway.routes.checkout import offered_tiers
from keytoll_gateway.routes.credits import offered_packs
from keytoll_gateway.routes.errors import ProblemBody
from keytoll_gateway.web.request_context import Context, RequestContext
from keytoll_gateway.wiring import Gateway

router = APIRouter(prefix="/auth", include_in_schema=False)

_templates = Environment(
    loader=PackageLoader("keytoll_gateway", "templates/reference"),
    autoescape=select_autoescape(),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters["pretty"] = lambda value: json.dumps(value, indent=2)


def _example(gateway: Gateway, code: ErrorCode, path: str) -> dict[str, Any]:
    context = ActionContext(status="active", subscribed=True)
    if path == "/v1/account/signup":
        context = ActionContext(signing_up=True)
    problem = Problem(code, retry_after=30, context=context)
    return gateway.problems.body(problem, path, "req_8f0c2b7e4d1a96c35e70b2aa")


@cache
def _openapi(app: FastAPI) -> dict[str, Any]:
    gateway: Gateway = app.state.gateway
    site = gateway.config.site
    document = get_openapi(
        title=f"{site.name}: accounts",
        version="1",
        description="Signup, keys, usage and billing. Every error lists the next steps.",
        routes=app.routes,
        servers=[{"url": site.public_url}],
    )
    problem = ProblemBody.model_json_schema(ref_template="#/components/schemas/{model}")
    schemas = document["components"]["schemas"]
    schemas.update(problem.pop("$defs"), ProblemBody=problem)
    tiers = {"CheckoutBody": gateway.config.checkout_tiers}
    for name, offered in (tiers | {"TierChangeBody": gateway.config.self_serve_tiers}).items():
        schemas[name]["properties"]["tier"]["examples"] = offered
    for name in ("PackBody", "AutoTopUpBody"):
        schemas[name]["properties"]["pack"]["examples"] = list(gateway.config.packs)
    for path, operations in document["paths"].items():
        for operation in operations.values():
            for response in operation["responses"].values():
                if errors := response.get("content", {}).get(MEDIA_TYPE):
                    response["content"] = {MEDIA_TYPE: errors}
                    for code in errors["examples"]:
                        errors["examples"][code] = {"value": _example(gateway, code, path)}
    return document


def _render(ctx: RequestContext, template: str, **values: object) -> str:
    shared = {
        "site": ctx.config.site,
        "kinds": PROBLEM_TYPES,
        "asset": ctx.request.app.state.pages.asset,
    }
    return _templates.get_template(template).render(**shared, **values)


@router.get("/openapi.json")
async def openapi(ctx: Context) -> JSONResponse:
    return JSONResponse(_openapi(ctx.request.app))


@router.get("/docs")
async def docs(ctx: Context) -> HTMLResponse:
    page = _render(ctx, "docs.html", api=_openapi(ctx.request.app))
    return HTMLResponse(page, headers=page_headers(ctx.config.site))


@router.get("/docs/style.css")
async def style(ctx: Context) -> PlainTextResponse:
    return PlainTextResponse(_render(ctx, "style.css"), media_type="text/css")


@router.get("/llms.txt")
async def guide(ctx: Context) -> PlainTextResponse:
    config, settings = ctx.config, ctx.gateway.settings
    text = _render(
        ctx,
        "llms.txt",
        tiers=offered_tiers(config),
        signup=config.signup,
        packs=offered_packs(config),
        unit=config.usage,
        currency=config.billing.currency,
        has_credits=config.has_credits,
        price_list=price_list(config),
        stripe_url=settings.stripe_api_url.rstrip("/"),
        publishable_key=settings.stripe_publishable_key,
    )
    return PlainTextResponse(text)


@router.get("/errors/{code}")
async def explain_error(ctx: Context, code: str) -> HTMLResponse:
    if code not in PROBLEM_TYPES:
        raise Problem(ErrorCode.NOT_FOUND)
    example = _example(ctx.gateway, ErrorCode(code), "/v1/example")
    title = HTTPStatus(PROBLEM_TYPES[ErrorCode(code)].status).phrase
    page = _render(ctx, "error.html", code=code, title=title, example=example)
    return HTMLResponse(page, headers=page_headers(ctx.config.site))
