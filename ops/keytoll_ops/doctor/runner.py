"""Running the checks, each with its own time limit. One that fails does not stop the others."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_ops.doctor import configuration, notices, providers, secret_rotation, servers
from keytoll_ops.doctor.results import Finding, config_findings, failed, skipped

Check = Callable[[], Awaitable[list[Finding]]]

_SERVERS = {"mongodb": servers.mongodb, "rabbitmq": servers.rabbitmq}
_NEEDING_CONFIG = {
    "stripe": providers.stripe,
    "mail": providers.mail,
    "turnstile": providers.turnstile,
    "upstream": providers.upstream,
    "rolling": secret_rotation.secrets_in_use,
    "notices": notices.open_notices,
}
# A library's own error may quote a password, so only its type is shown, with this advice.
_ADVICE = {
    "mongodb": "Start MongoDB as a replica set, or correct KEYTOLL_MONGODB_URL. Each member's "
    "own name must resolve from here.",
    "redis": "Start Redis, or correct KEYTOLL_REDIS_URL and its password.",
    "rabbitmq": "Start RabbitMQ, or correct KEYTOLL_RABBITMQ_URL and its password.",
    "stripe": "Check KEYTOLL_STRIPE_SECRET_KEY, and that this machine can reach Stripe.",
    "mail": "Check KEYTOLL_RESEND_API_KEY or KEYTOLL_SMTP_URL, and the provider's status.",
    "turnstile": "Check KEYTOLL_TURNSTILE_SECRET_KEY, and that this machine can reach Cloudflare.",
    "upstream": "Start your API, or correct upstream.url. In a container, 127.0.0.1 is the "
    "container itself.",
    "rolling": "Start RabbitMQ and accounts, which does the counting.",
    "notices": "Start RabbitMQ and billing, which keeps the notices.",
}


async def run_checks(settings: Settings, seconds: float) -> list[Finding]:
    config: Config | None = None
    # Redis goes first and alone: its client times out in under a second, and the other checks
    # can block the event loop for that long as they start.
    on_redis = await _run("redis", partial(servers.redis, settings), seconds)
    checks: dict[str, Check] = {name: partial(check, settings) for name, check in _SERVERS.items()}
    try:
        config = settings.load_config()
    except ConfigError as error:
        findings = config_findings("config", error)
    else:
        findings = configuration.plans(settings, config)
        checks |= {name: partial(run, settings, config) for name, run in _NEEDING_CONFIG.items()}
    findings += configuration.secrets(settings) + on_redis
    for result in await asyncio.gather(*(_run(*each, seconds) for each in checks.items())):
        findings += result
    if config is None:
        findings += [skipped(name, "config") for name in _NEEDING_CONFIG]
    return findings


async def _run(name: str, check: Check, seconds: float) -> list[Finding]:
    try:
        async with asyncio.timeout(seconds):
            return await check()
    except ConfigError as error:
        return config_findings(name, error)
    except TimeoutError:
        return [failed(name, "It gave no answer in time.", _ADVICE[name])]
    except Exception as error:
        return [failed(name, f"It cannot be used ({type(error).__name__}).", _ADVICE[name])]
