"""Pages for anyone. None asks a service about an address, so none can tell who has an account."""

import re

from keytoll_catalog.plans import Tier
from keytoll_chassis.config import Config
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.dashboard.rendering import CARD_PAGE, Page, card_tier
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.web import cookies
from keytoll_gateway.web.request_context import RequestContext


def plans_by_price(config: Config) -> dict[str, Tier]:
    names = sorted(config.self_serve_tiers, key=lambda name: config.tiers[name].price)
    return {name: config.tiers[name] for name in names}


def _has_session(ctx: RequestContext) -> bool:
    """It may have ended. This only chooses which links to offer."""
    return ctx.gateway.cookies.read(ctx.request, cookies.SESSION) is not None


def sign_in_form(wanted: str = "") -> Page:
    return Page("sign-in.html", {"wanted": wanted})


def sign_in(ctx: RequestContext) -> Page:
    """Mail scanners open links too, so the token is not even looked up before a click."""
    if not (token := ctx.request.query_params.get("token")):
        return sign_in_form()
    asked_for = ctx.gateway.cookies.read(ctx.request, cookies.SIGN_IN)
    values = {"token": token[:200], "email": asked_for, "signed_in": _has_session(ctx)}
    return Page("link.html", values)


def pricing(ctx: RequestContext) -> Page:
    config = ctx.config
    by_card = card_tier(ctx.gateway.settings, config)
    plans = plans_by_price(config)
    return Page(
        "pricing.html",
        {
            "plans": {name: tier for name, tier in plans.items() if tier.price or name == by_card},
            "has_custom_plans": len(plans) < len(config.tiers),
            "signed_in": _has_session(ctx),
        },
    )


def checkout(ctx: RequestContext) -> Page:
    name = ctx.request.query_params.get("tier", "").strip().lower()
    if name not in ctx.config.checkout_tiers:
        raise Problem(ErrorCode.NOT_FOUND)
    return Page("checkout.html", {"name": name, "tier": ctx.config.tiers[name]})


def signup(ctx: RequestContext) -> Page:
    settings = ctx.gateway.settings
    if (name := card_tier(settings, ctx.config)) is None:
        raise Problem(ErrorCode.NOT_FOUND)
    return Page(
        CARD_PAGE,
        {
            "name": name,
            "tier": ctx.config.tiers[name],
            "viewable": ctx.config.key_style(name).viewable,
            "stripe_script": settings.stripe_js_url,
            "stripe_key": settings.stripe_publishable_key,
            "turnstile_script": f"{settings.turnstile_url}/turnstile/v0/api.js",
            "turnstile_key": settings.turnstile_site_key,
        },
    )


def back_from_stripe(ctx: RequestContext) -> Page:
    checkout_id = ctx.request.query_params.get("session", "")
    if not re.fullmatch(r"bmc_[0-9a-f]{1,64}", checkout_id):
        raise Problem(ErrorCode.NOT_FOUND)
    return Page("return.html", {"checkout_id": checkout_id, "signed_in": _has_session(ctx)})
