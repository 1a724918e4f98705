"""What a new sandbox needs before it is of use: plans in Stripe, and an account to call with."""

import json
import secrets
import subprocess
from typing import Any

import httpx

from keytoll_sandbox import probes
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.layout import KEYTOLL, Layout

COMMAND_SECONDS = 120


def sync_stripe(layout: Layout) -> None:
    stand_in = layout.stand_in_url("stripe")
    if not stand_in:
        # The real Stripe cannot reach a loopback address.
        _keytoll(layout, "stripe", "sync", "--no-webhook")
        return
    state, url = layout.state, f"{layout.gateway}/webhooks/stripe"
    if state.webhook_url != url:
        # The gateway's port has changed, so the old endpoint is useless. So is one at the new URL:
        # an interrupted start made it, and did not save its secret, which Stripe shows only once.
        _delete_endpoints(layout, stand_in, {state.webhook_url, url})
    secret = _keytoll(layout, "stripe", "sync")["webhook_secret"]
    if secret:
        state.webhook_url, state.webhook_secret = url, secret


def ensure_demo_key(layout: Layout, tier: str) -> None:
    state = layout.state
    if state.demo_key:
        me = probes.get(f"{layout.gateway}/auth/me", {"Authorization": f"Bearer {state.demo_key}"})
        if me is None or me.status_code != 401:
            return
    # A new email address each time, because an earlier demo account may still exist.
    email = f"demo-{secrets.token_hex(3)}@example.com"
    account = _keytoll(layout, "accounts", "create", "--email", email, "--tier", tier)
    state.demo_key = account["api_key"]


def _delete_endpoints(layout: Layout, stand_in: str, urls: set[str | None]) -> None:
    headers = {"Authorization": f"Bearer {layout.variables()['KEYTOLL_STRIPE_SECRET_KEY']}"}
    try:
        with httpx.Client(base_url=stand_in, headers=headers, trust_env=False) as stripe:
            listed = stripe.get("/v1/webhook_endpoints?limit=100").raise_for_status()
            for endpoint in listed.json()["data"]:
                if endpoint["url"] in urls:
                    stripe.delete(f"/v1/webhook_endpoints/{endpoint['id']}").raise_for_status()
    except httpx.HTTPError as error:
        raise SandboxError(f"The Stripe stand-in failed: {error}") from error


def _keytoll(layout: Layout, *arguments: str) -> Any:
    title = f"`keytoll {' '.join(arguments[:2])}`"
    try:
        done = subprocess.run(
            [*KEYTOLL, *arguments, "--json"],
            env=layout.environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise SandboxError(f"{title} did not finish in {COMMAND_SECONDS} s.") from None
    if done.returncode:
        raise SandboxError(f"{title} failed:\n\n{done.stderr.strip() or done.stdout.strip()}")
    return json.loads(done.stdout)
