"""The dashboard's addresses."""

from collections.abc import Awaitable, Callable
from pathlib import PurePath
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from fastapi.responses import RedirectResponse

from keytoll_contracts.accounts import Identify
from keytoll_contracts.billing import OpenCheckout
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.dashboard import account_pages, credit_pages, public_pages
from keytoll_gateway.dashboard.rendering import ASSET_TYPES, Page, Pages
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.billing import Portal, TierChangeBody
from keytoll_gateway.web.request_context import Context, RequestContext, SignedIn

router = APIRouter(include_in_schema=False)

_READ = ["GET", "HEAD"]


def _pages(ctx: RequestContext) -> Pages:
    pages: Pages = ctx.request.app.state.pages
    return pages


def _on_the_apis_host(ctx: RequestContext) -> bool:
    """Any third name is served, or a proxy that rewrites Host would redirect for ever."""
    site = ctx.config.site
    api_host: str = urlsplit(site.public_url).netloc
    apart: bool = api_host != urlsplit(site.dashboard).netloc
    return apart and ctx.request.headers.get("host", "").lower() == api_host


def _serve(name: str, build: Callable[[RequestContext], Awaitable[Page]]) -> None:
    path = f"/{name}" if name else ""

    async def page(ctx: Context) -> Response:
        if _on_the_apis_host(ctx):
            query = ctx.request.scope["query_string"].decode("latin-1")
            return RedirectResponse(ctx.config.site.page(f"{path}?{query}" if query else path))
        return _pages(ctx).respond(await build(ctx))

    router.add_api_route(f"/dashboard{path}", page, methods=_READ)


def _for_anyone(name: str, build: Callable[[RequestContext], Page]) -> None:
    async def show(ctx: RequestContext) -> Page:
        return build(ctx)

    _serve(name, show)


def _for_the_owner(name: str, build: account_pages.AccountPage) -> None:
    _serve(name, lambda ctx: account_pages.show(ctx, name, build))


_for_anyone("sign-in", public_pages.sign_in)
_for_anyone("pricing", public_pages.pricing)
_for_anyone("checkout", public_pages.checkout)
_for_anyone("signup", public_pages.signup)
_for_anyone("return", public_pages.back_from_stripe)
_for_the_owner("", account_pages.overview)
_for_the_owner("keys", account_pages.keys)
_for_the_owner("billing", account_pages.billing)
_for_the_owner("credits", credit_pages.credits)
_for_the_owner("usage", credit_pages.usage)
_for_the_owner("portal", account_pages.portal)
_for_the_owner("activity", account_pages.activity)
_for_the_owner("account", account_pages.account)


@router.api_route("/", methods=_READ)  # it comes here only on the dashboard's own host
@router.api_route("/dashboard/", methods=_READ)
async def home(ctx: Context) -> Response:
    return RedirectResponse(ctx.config.site.page(""))


@router.api_route("/dashboard/assets/{version}/{name}", methods=_READ)
async def asset(ctx: Context, version: str, name: str) -> Response:
    pages = _pages(ctx)
    if name not in pages.assets:
        raise Problem(ErrorCode.NOT_FOUND)
    # While two releases run side by side, one must not be kept under the other's version.
    keep = "public, max-age=31536000, immutable" if version == pages.version else "no-store"
    media_type = ASSET_TYPES[PurePath(name).suffix]
    return Response(pages.assets[name], headers={"Cache-Control": keep}, media_type=media_type)


@router.post("/dashboard/subscribe", response_model_exclude_none=True)
async def subscribe(ctx: Context, owner: SignedIn, body: TierChangeBody) -> Portal:
    """Checkout for an owner with no card on file. POST /auth/checkout would want a key."""
    ctx.config.require_tier(body.tier, ctx.config.checkout_tiers)
    await ctx.limit_client("checkout_client", ctx.config.limits.checkout_per_client)
    email = (await ctx.query(Identify(credential=owner))).account.email
    opened = await ctx.command(OpenCheckout(credential=owner, email=email, tier=body.tier))
    return Portal(url=ctx.unseal(opened.sealed_url))
