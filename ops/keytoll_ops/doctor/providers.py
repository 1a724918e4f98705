"""Whether Stripe, mail, Turnstile and the seller's API answer. Nothing is changed or sent."""

import asyncio
from contextlib import aclosing
from urllib.parse import urlsplit

import httpx

from keytoll_billing.checkout.turnstile import Turnstile
from keytoll_billing.stripe_api import Connection, Rejected
from keytoll_billing.stripe_api.packs import Packs
from keytoll_billing.stripe_api.setup import Setup
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Unavailable
from keytoll_notifier.composing.rendering import Templates
from keytoll_notifier.composing.sender import sender_of
from keytoll_notifier.providers import provider_of
from keytoll_notifier.providers.interface import NotSent
from keytoll_ops.doctor.results import Finding, failed, ok, warning

_SYNC = "Run `keytoll stripe sync`."
_BROWSER_SIGNUP = ("turnstile_secret_key", "turnstile_site_key", "stripe_publishable_key")


async def stripe(settings: Settings, config: Config) -> list[Finding]:
    try:
        async with Connection.open(settings) as connection:
            setup = Setup(connection, config, dry_run=True)
            await setup.run(webhook=True)
            if config.packs:
                await Packs(connection).try_reading()
    except (Rejected, Unavailable) as error:
        fix = "Check KEYTOLL_STRIPE_SECRET_KEY, and that this machine can reach Stripe."
        return [failed("stripe", str(error), fix)]
    mode = "live" if "_live_" in settings.require("stripe_secret_key") else "test"
    findings = [ok("stripe", f"Stripe accepts the key, in {mode} mode.")]
    hook = [change for change in setup.changes if "the webhook endpoint" in change]
    if plans := [change for change in setup.changes if change not in hook]:
        detail = "\n".join(["Stripe differs from keytoll.toml. A sync would:", *plans])
        findings.append(failed("stripe", detail, _SYNC))
    else:
        findings.append(ok("stripe", "Its products, prices and portal match keytoll.toml."))
    if hook:
        detail = f"Payments are noticed only by the reconcile. A sync would:\n{hook[0]}"
        findings.append(failed("stripe", detail, f"{_SYNC} Give the gateway any secret it prints."))
    else:
        findings.append(
            ok("stripe", "Its webhook endpoint is on, with the events that are needed.")
        )
    return findings


async def mail(settings: Settings, config: Config) -> list[Finding]:
    Templates(config)  # refuses a seller's template that is broken
    sender = sender_of(settings, config)
    async with aclosing(provider_of(settings)) as provider:
        try:
            return [ok("mail", await provider.check(sender))]
        except NotSent as error:
            variable = "KEYTOLL_SMTP_URL" if settings.smtp_url else "KEYTOLL_RESEND_API_KEY"
            return [failed("mail", str(error), f"Check {variable}, and the provider's status.")]


async def turnstile(settings: Settings, config: Config) -> list[Finding]:
    if config.signup is None:
        return [ok("turnstile", "It is not needed, as card signup is off.")]
    if unset := [f"KEYTOLL_{n.upper()}" for n in _BROWSER_SIGNUP if not getattr(settings, n)]:
        detail = "Card signup works through the API, but not in a browser."
        return [warning("turnstile", detail, f"Set {', '.join(unset)}.")]
    async with httpx.AsyncClient() as http:
        try:
            # With a good secret, a made-up token is merely refused.
            await Turnstile(http, settings, config.site).passes("doctor", "doctor")
        except Unavailable as error:
            fix = "Check KEYTOLL_TURNSTILE_SECRET_KEY, and that this machine can reach Cloudflare."
            return [failed("turnstile", str(error), fix)]
    return [ok("turnstile", "Turnstile accepts the secret key.")]


async def upstream(settings: Settings, config: Config) -> list[Finding]:
    if not config.all_upstreams:
        return [ok("upstream", "There is none, so only /gate/check admits calls.")]
    findings = []
    for each in config.all_upstreams.values():
        url = urlsplit(each.url)
        secure = url.scheme == "https"
        # Only a connection: any request might do something, or be logged as an unpaid call.
        async with asyncio.timeout(each.connect_seconds):
            _, writer = await asyncio.open_connection(
                url.hostname, url.port or (443 if secure else 80), ssl=secure
            )
        writer.transport.abort()
        findings.append(ok("upstream", f"{each.url} accepts connections."))
    if not settings.upstream_secret:
        detail = "Your API cannot tell Keytoll's calls from anyone else's."
        fix = "Set KEYTOLL_UPSTREAM_SECRET, and have your API compare X-Keytoll-Secret with it."
        findings.append(warning("upstream", detail, fix))
    return findings
