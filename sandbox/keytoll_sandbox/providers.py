"""Decides, for each thing outside Keytoll, between its stand-in and the real one."""

from collections.abc import Mapping
from dataclasses import dataclass

from keytoll_sandbox import turnstile
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.ports import Ports, http_url


@dataclass(frozen=True)
class Provider:
    name: str
    module: str
    # Any of these in the caller's environment means that the real one is wanted.
    replaced_by: tuple[str, ...]
    # What points the services at the stand-in, whose address is {url}.
    variables: Mapping[str, str]
    flags: tuple[str, ...] = ()

    def is_replaced(self, environ: Mapping[str, str]) -> bool:
        # A stand-in's own key, exported from an earlier sandbox.json, is no real key.
        return any(environ.get(v) and environ[v] != self.variables.get(v) for v in self.replaced_by)


PROVIDERS = (
    Provider(
        "stripe",
        "keytoll_sandbox.stripe",
        ("KEYTOLL_STRIPE_SECRET_KEY",),
        {
            "KEYTOLL_STRIPE_SECRET_KEY": "sk_test_sandbox",
            "KEYTOLL_STRIPE_PUBLISHABLE_KEY": "pk_test_sandbox",
            "KEYTOLL_STRIPE_API_URL": "{url}",
            "KEYTOLL_STRIPE_JS_URL": "{url}/v3/",
        },
        # So that a developer or an agent can make a test card with one HTTP call.
        flags=("--raw-card-numbers",),
    ),
    Provider(
        "mail",
        "keytoll_sandbox.mail",
        ("KEYTOLL_RESEND_API_KEY", "KEYTOLL_SMTP_URL"),
        {"KEYTOLL_RESEND_API_KEY": "re_sandbox", "KEYTOLL_RESEND_API_URL": "{url}"},
    ),
    Provider(
        "turnstile",
        "keytoll_sandbox.turnstile",
        ("KEYTOLL_TURNSTILE_SECRET_KEY",),
        {
            "KEYTOLL_TURNSTILE_SECRET_KEY": turnstile.SECRET_KEY,
            "KEYTOLL_TURNSTILE_SITE_KEY": turnstile.SITE_KEY,
            "KEYTOLL_TURNSTILE_URL": "{url}",
        },
    ),
)
SAMPLE_API = Provider("upstream", "keytoll_sandbox.sample_api", (), {})


def stand_ins(environ: Mapping[str, str], upstream: str | None) -> list[Provider]:
    for name in ("KEYTOLL_STRIPE_SECRET_KEY", "KEYTOLL_STRIPE_PUBLISHABLE_KEY"):
        if environ.get(name, "").strip().startswith(("sk_live_", "rk_live_", "pk_live_")):
            raise SandboxError(
                f"{name} is a live key, and the sandbox must never move real money. "
                "Use a test key, or unset it to use the stand-in."
            )
    needed = [provider for provider in PROVIDERS if not provider.is_replaced(environ)]
    if not upstream:
        needed.append(SAMPLE_API)
    return needed


def variables(providers: list[Provider], ports: Ports) -> dict[str, str]:
    return {
        name: value.format(url=http_url(ports.any(provider.name)))
        for provider in providers
        for name, value in provider.variables.items()
    }
