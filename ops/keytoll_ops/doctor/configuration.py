"""What can be told from keytoll.toml and the variables alone."""

import difflib
import os
from collections.abc import Sequence
from urllib.parse import urlsplit

from keytoll_catalog.packs import can_use_credits
from keytoll_catalog.routes import RouteRule
from keytoll_chassis.addresses import is_loopback
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_ops.doctor.results import Finding, config_findings, failed, ok, warning

_RANDOM = "the output of `openssl rand -hex 32`"
_MODEL_PATH_ENDINGS = (
    *("*", "/completions", "/responses", "/embeddings", "/messages"),
    *("/completion", "/infill", "/generate", "/chat"),  # llama.cpp's and Ollama's own
)


def plans(settings: Settings, config: Config) -> list[Finding]:
    findings = [ok("config", f"{settings.config} is valid. Tiers: {', '.join(config.tiers)}.")]
    site = urlsplit(config.site.public_url)
    host = site.hostname or ""
    if f".{host}".endswith(".example.com"):
        fix = "Set it to the address that your customers call."
        findings.append(failed("config", "site.public_url is still the example.", fix))
    elif site.scheme == "http" and not is_loopback(host):
        fix = "End TLS in a proxy, and make site.public_url an https address."
        findings.append(warning("config", "Keys and sign-in links travel in the clear.", fix))
    elif site.scheme == "https" and not config.site.trusted_proxies:
        detail = "No proxy is trusted, so all callers share the limits of your proxy's address."
        findings.append(warning("config", detail, "Add its network to site.trusted_proxies."))
    signup = config.signup
    if signup and signup.credits and not can_use_credits(config.tiers[signup.tier].limits):
        detail = f"The tier {signup.tier} has no monthly quota, so it never spends signup.credits."
        findings.append(warning("config", detail, "Give it monthly_units, such as 0."))
    return findings + unmetered_model_routes(config.routes) + _misspelt_variables()


def unmetered_model_routes(rules: Sequence[RouteRule]) -> list[Finding]:
    model_servers = {rule.upstream for rule in rules if rule.is_llm}
    findings = []
    for rule in rules:
        if rule.is_llm or rule.upstream not in model_servers or rule.method not in ("POST", "*"):
            continue
        if rule.path.endswith(_MODEL_PATH_ENDINGS):
            detail = f'The rule "{rule.match}" may run a model with no charge for its tokens.'
            fix = "Give it a format, narrow it, or put the model under [upstreams.NAME]."
            findings.append(warning("config", detail, fix))
    return findings


def _misspelt_variables() -> list[Finding]:
    known = [name.upper() for name in Settings.model_fields]
    given = [name.removeprefix("KEYTOLL_") for name in os.environ if name.startswith("KEYTOLL_")]
    return [
        warning("config", f"KEYTOLL_{name} is not a setting.", f"Rename it to KEYTOLL_{close[0]}.")
        for name in sorted(given)
        if name not in known and (close := difflib.get_close_matches(name, known, 1, 0.8))
    ]


def secrets(settings: Settings) -> list[Finding]:
    findings: list[Finding] = []
    labels: list[str] = []
    for name in ("peppers", "sealer"):
        try:
            labels += getattr(settings, name).labels
        except ConfigError as error:
            findings += config_findings("secrets", error)
    if len(set(labels)) < len(labels):
        detail = "One value is given twice in KEYTOLL_KEY_PEPPER and KEYTOLL_SEALING_SECRET."
        findings.append(warning("secrets", detail, f"Roll one of them to {_RANDOM}."))
    if not findings:
        findings.append(ok("secrets", "The pepper and the sealing secret are long enough."))
    if not settings.operator_token:
        detail = "KEYTOLL_OPERATOR_TOKEN is not set, so the console cannot start."
        findings.append(warning("secrets", detail, f"Set it to {_RANDOM}."))
    return findings + _stripe_secrets(settings)


def _stripe_secrets(settings: Settings) -> list[Finding]:
    findings: list[Finding] = []
    try:
        signing = settings.require_list("stripe_webhook_secret")
    except ConfigError as error:
        findings += config_findings("secrets", error)
    else:
        if not all(secret.startswith("whsec_") for secret in signing):
            detail = "KEYTOLL_STRIPE_WEBHOOK_SECRET is not a signing secret."
            fix = "Copy the endpoint's signing secret from Stripe's dashboard."
            findings.append(failed("secrets", detail, fix))
    secret, public = settings.stripe_secret_key, settings.stripe_publishable_key
    if public and not public.startswith("pk_"):
        detail = "KEYTOLL_STRIPE_PUBLISHABLE_KEY goes to browsers, and is not a publishable key."
        fix = "Set it to the key that begins with pk_. If it was a secret key, roll that."
        findings.append(failed("secrets", detail, fix))
    elif public and secret and ("_live_" in public) != ("_live_" in secret):
        detail = "One Stripe key is for live mode, and the other for test mode."
        findings.append(failed("secrets", detail, "Copy both from the same mode."))
    return findings
