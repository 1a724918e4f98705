"""One run's URLs, variables and programs, decided before anything starts."""

import os
import secrets
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from keytoll_sandbox import probes, providers
from keytoll_sandbox.ports import HOST, Ports, http_url
from keytoll_sandbox.providers import Provider
from keytoll_sandbox.servers import Servers
from keytoll_sandbox.state import State
from keytoll_sandbox.supervisor import Layer, Program

BACKEND_SERVICES = ("accounts", "billing", "notifier", "console")
# -P keeps a `stripe.py` or the like in the seller's folder from shadowing a library.
PYTHON = (sys.executable, "-P", "-m")
KEYTOLL = (*PYTHON, "keytoll_ops")
UNKNOWN_WEBHOOK_SECRET = f"whsec_{secrets.token_hex(24)}"


@dataclass(frozen=True)
class Layout:
    directory: Path
    ports: Ports
    servers: Servers
    stand_ins: list[Provider]
    config: Path
    mail_sender: str | None
    upstream: str
    workers: int
    state: State

    @property
    def gateway(self) -> str:
        return self._url("gateway")

    @property
    def console(self) -> str:
        return self._url("console")

    def stand_in_url(self, name: str) -> str | None:
        return self._url(name) if any(each.name == name for each in self.stand_ins) else None

    def variables(self) -> dict[str, str]:
        """The user's variables override the kept secrets. The sandbox's URLs override both."""
        variables = {
            "KEYTOLL_KEY_PEPPER": self.state.key_pepper,
            "KEYTOLL_SEALING_SECRET": self.state.sealing_secret,
            "KEYTOLL_UPSTREAM_SECRET": self.state.upstream_secret,
            "KEYTOLL_OPERATOR_TOKEN": self.state.operator_token,
            **{k: v for k, v in os.environ.items() if k.startswith("KEYTOLL_") and v},
            "KEYTOLL_CONFIG": str(self.config),
            "KEYTOLL_PUBLIC_URL": self.gateway,
            "KEYTOLL_UPSTREAM_URL": self.upstream,
            "KEYTOLL_MONGODB_URL": self.servers.mongodb,
            "KEYTOLL_RABBITMQ_URL": self.servers.rabbitmq,
            "KEYTOLL_REDIS_URL": self.servers.redis,
            **providers.variables(self.stand_ins, self.ports),
        }
        if self.stand_in_url("stripe") and self.state.webhook_secret:
            variables["KEYTOLL_STRIPE_WEBHOOK_SECRET"] = self.state.webhook_secret
        if self.stand_in_url("mail") and not self.mail_sender:
            variables.setdefault("KEYTOLL_MAIL_SENDER", "sandbox@example.com")
        # Real Stripe without `stripe listen`: the gateway starts, and no webhook can match.
        variables.setdefault("KEYTOLL_STRIPE_WEBHOOK_SECRET", UNKNOWN_WEBHOOK_SECRET)
        return variables

    def environment(self) -> dict[str, str]:
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("KEYTOLL_")}
        # A company's proxy cannot reach this machine's loopback.
        exempt = inherited.get("no_proxy") or inherited.get("NO_PROXY") or "localhost"
        no_proxy = exempt if exempt == "*" else f"{exempt},{HOST}"
        return {
            **inherited,
            "no_proxy": no_proxy,
            "NO_PROXY": no_proxy,
            "PYTHONUNBUFFERED": "1",
            **self.variables(),
        }

    def stand_in(self, provider: Provider) -> Program:
        port, data = self.ports.any(provider.name), self.directory / provider.name
        command = [*PYTHON, provider.module, "--port", str(port), "--data", str(data)]
        command += provider.flags
        is_ready = partial(probes.answers, f"{http_url(port)}/_sandbox/health")
        return Program(provider.name, command, is_ready, self.environment())

    def service(self, name: str) -> Program:
        internal = self.ports.any(f"{name}-internal")
        command = [*KEYTOLL, "serve", name, "--internal-port", str(internal)]
        url = http_url(internal)
        if name == "gateway":
            url, port = self.gateway, self.ports.any("gateway")
            command += ["--host", HOST, "--port", str(port), "--workers", str(self.workers)]
        elif name == "console":
            port = self.ports.any("console")
            command = [*KEYTOLL, "console", "--port", str(port), "--internal-port", str(internal)]
        is_ready = partial(probes.passes_its_checks, f"{url}/readyz")
        return Program(name, command, is_ready, self.environment(), Layer.SERVICE)

    def manifest(self, pids: Mapping[str, int]) -> dict[str, object]:
        """The content of sandbox.json."""
        return {
            "gateway": self.gateway,
            **{each.name: self.stand_in_url(each.name) for each in providers.PROVIDERS},
            "ops": self.console,
            "upstream": self.upstream,
            "mongodb": self.servers.mongodb,
            "rabbitmq": self.servers.rabbitmq,
            "redis": self.servers.redis,
            "demo_key": self.state.demo_key,
            "internal": {n: self._url(f"{n}-internal") for n in ("gateway", *BACKEND_SERVICES)},
            "env": self.variables(),
            "pids": dict(pids),
        }

    def _url(self, name: str) -> str:
        return http_url(self.ports.any(name))
