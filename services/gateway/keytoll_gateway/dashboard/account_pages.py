"""Pages for an account's signed-in owner."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from keytoll_chassis import clock
from keytoll_contracts.access import Credential
from keytoll_contracts.accounts import AccountView, Identify, ReadAudit
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import KeyView, ListKeys
from keytoll_gateway.dashboard.chart import chart
from keytoll_gateway.dashboard.plans import billing_values, own_tier
from keytoll_gateway.dashboard.public_pages import sign_in_form
from keytoll_gateway.dashboard.rendering import Page
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.account import daily_usage
from keytoll_gateway.routes.keys import with_budget_use
from keytoll_gateway.web.request_context import RequestContext

_GRACE_SECONDS = (3600, 86400, 7 * 86400)
PAGE_ROWS = 25
_MOST_KEYS = 500  # in one reply, and the most that keys.max_live can be


@dataclass(frozen=True)
class Owner:
    ctx: RequestContext
    credential: Credential
    account: AccountView

    async def live_keys(self) -> list[KeyView]:
        request = ListKeys(credential=self.credential, live_only=True, limit=_MOST_KEYS)
        return (await self.ctx.query(request)).keys

    @property
    def cursor(self) -> str | None:
        return self.ctx.request.query_params.get("after", "")[:100] or None


AccountPage = Callable[[Owner], Awaitable[Page]]


async def show(ctx: RequestContext, name: str, build: AccountPage) -> Page:
    """Signing in and the review take the page's place, so no address to go back to is passed."""
    try:
        credential = await ctx.by_session()
        identity = await ctx.query(Identify(credential=credential))
        owner = Owner(ctx, credential, identity.account)
        if identity.unproven_keys or identity.signup_review_due:
            page = await review(owner)
        else:
            page = await build(owner)
    except Problem as problem:
        if problem.code != ErrorCode.AUTHENTICATION_REQUIRED:
            raise
        return sign_in_form(name)
    shared = {"account": owner.account, "section": name, "now": clock.now()}
    return Page(page.template, {**shared, **page.values})


async def review(owner: Owner) -> Page:
    return Page("review.html", {"keys": [key for key in await owner.live_keys() if key.unproven]})


async def overview(owner: Owner) -> Page:
    ctx, grant = owner.ctx, owner.account.grant
    length = 90 if ctx.request.query_params.get("days") == "90" else 30
    gate, history, live = await asyncio.gather(
        ctx.gateway.gate.live_usage(grant.account_id),
        daily_usage(ctx, owner.credential, length),
        owner.live_keys(),
    )
    tier = own_tier(ctx.config, owner.account)
    values = {"tier": tier, "chart": chart(history, length), "keys": live}
    return Page("overview.html", {**values, "usage": gate.usage, "balance": gate.balance.units})


async def keys(owner: Owner) -> Page:
    config = owner.ctx.config
    live = await owner.live_keys()
    # Live keys are listed apart, so a page of ended ones may have to look past all of them.
    limit = min(len(live) + PAGE_ROWS + 1, _MOST_KEYS)
    listed = await owner.ctx.query(
        ListKeys(credential=owner.credential, limit=limit, after=owner.cursor)
    )
    ended = [key for key in listed.keys if not key.live]
    most = config.keys.max_grace_seconds
    return Page(
        "keys.html",
        {
            "keys": await with_budget_use(owner.ctx, owner.credential, live),
            "ended_keys": ended[:PAGE_ROWS],
            "after": owner.cursor,
            "older": ended[PAGE_ROWS - 1].id if len(ended) > PAGE_ROWS else listed.next,
            "max_keys": config.keys.max_live,
            "viewable": config.key_style(owner.account.grant.tier).viewable,
            "graces": sorted({min(seconds, most) for seconds in _GRACE_SECONDS} - {0}),
            "scopes": sorted({rule.scope for rule in config.routes if rule.scope}),
        },
    )


async def billing(owner: Owner) -> Page:
    ctx = owner.ctx
    gate = await ctx.gateway.gate.live_usage(owner.account.grant.account_id)
    values = billing_values(ctx.config, owner.account, gate.balance.units)
    return Page("billing.html", {**values, "usage": gate.usage})


async def portal(owner: Owner) -> Page:
    """Where a mailed billing link leads. The portal sells nothing to one with no subscription."""
    grant = owner.account.grant
    if grant.subscribed and grant.status != "suspended":
        return Page("portal.html")
    page = await billing(owner)
    return Page(page.template, {**page.values, "section": "billing"})


async def activity(owner: Owner) -> Page:
    request = ReadAudit(credential=owner.credential, limit=PAGE_ROWS, after=owner.cursor)
    trail = await owner.ctx.query(request)
    prefixes = {}
    if any(entry.actor.startswith("key:") for entry in trail.entries):
        listed = await owner.ctx.query(ListKeys(credential=owner.credential, limit=_MOST_KEYS))
        prefixes = {f"key:{key.id}": key.key_prefix for key in listed.keys}
    paging = {"after": owner.cursor, "older": trail.next}
    return Page("activity.html", {"entries": trail.entries, "prefixes": prefixes, **paging})


async def account(owner: Owner) -> Page:
    return Page("account.html")
