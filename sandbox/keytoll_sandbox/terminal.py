"""What `keytoll dev` shows."""

import contextlib
import json
import shlex
import sys
import time

from keytoll_chassis.config import Config
from keytoll_sandbox.layout import Layout


class Terminal:
    def __init__(self) -> None:
        self._started_at = time.monotonic()

    def info(self, message: str) -> None:
        # The terminal may be gone, and the shutdown that follows must still run.
        with contextlib.suppress(OSError):
            print(message, flush=True)

    def error(self, reason: object) -> None:
        print(reason, file=sys.stderr, flush=True)

    def done(self, step: str) -> None:
        self.info(f"  {time.monotonic() - self._started_at:5.1f} s  {step}")

    def ready(self, name: str) -> None:
        self.done(f"{name} is up")

    def welcome(self, layout: Layout, config: Config) -> None:
        key = layout.state.demo_key
        token = layout.state.operator_token
        is_own_token = layout.variables()["KEYTOLL_OPERATOR_TOKEN"] == token
        rows = {
            "Gateway": layout.gateway,
            "Dashboard": f"{layout.gateway}/dashboard",
            "Console": layout.console,
            "Its token": token if is_own_token else "your KEYTOLL_OPERATOR_TOKEN",
            "Inbox": layout.stand_in_url("mail") or "none: mail goes to your provider",
            "Stripe": layout.stand_in_url("stripe") or "your account, in test mode",
            "Upstream": layout.upstream,
            "Logs": layout.directory / "logs",
            "Demo key": key,
        }
        table = "\n".join(f"  {label:<10} {value}" for label, value in rows.items())
        self.info(f"\nThe sandbox is ready.\n\n{table}\n")
        self.info(f'  curl -i -H "Authorization: Bearer {key}" {_first_call(layout, config)}\n')
        if not layout.stand_in_url("stripe"):
            self.info(
                "Stripe cannot reach this machine. For its webhooks, run\n"
                f"  stripe listen --forward-to {layout.gateway}/webhooks/stripe\n"
                "and start the sandbox with its secret in KEYTOLL_STRIPE_WEBHOOK_SECRET.\n"
            )
        self.info("Ctrl-C stops it; the data stays.")


def _first_call(layout: Layout, config: Config) -> str:
    """The rest of a curl command that works with what the first route sells."""
    rule = config.routes[0] if config.routes else None
    plain = layout.gateway + ("/v1/brands" if layout.stand_in_url("upstream") else "/")
    if rule is None or rule.upstream or "*" in rule.path:
        return plain
    if rule.format == "mcp":
        body = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
    elif rule.is_llm and rule.path.endswith(("/chat/completions", "/messages")):
        model = next(iter(config.models)).replace("*", "sample")
        body = {"model": model, "messages": [{"role": "user", "content": "Hello"}]}
    else:
        return plain
    return f"{layout.gateway}{rule.path} --json {shlex.quote(json.dumps(body))}"
