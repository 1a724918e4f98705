"""Secrets and addresses, from KEYTOLL_* variables. No secret has a default."""

from functools import cached_property
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic_settings import BaseSettings, SettingsConfigDict

from keytoll_chassis.config.loader import load_config
from keytoll_chassis.config.model import Config
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.sealing import Peppers, Sealer

MIN_SECRET_LENGTH = 32

# The variables that a service can demand. A misspelt name fails mypy.
RequiredName = Literal[
    "key_pepper",
    "mongodb_url",
    "operator_token",
    "rabbitmq_url",
    "redis_url",
    "sealing_secret",
    "stripe_secret_key",
    "stripe_webhook_secret",
]

_RANDOM = "the output of `openssl rand -hex 32`"
_EXAMPLES: dict[RequiredName, str] = {
    "rabbitmq_url": "an address such as amqp://USER:PASSWORD@HOST:5672/",
    "mongodb_url": "an address such as mongodb://HOST:27017/?replicaSet=rs0",
    "redis_url": "an address such as redis://HOST:6379/0",
    "key_pepper": _RANDOM,
    "sealing_secret": _RANDOM,
    "operator_token": _RANDOM,
    "stripe_secret_key": "the secret key from Stripe's dashboard (sk_…)",
    "stripe_webhook_secret": "the secret that `keytoll stripe sync` printed (whsec_…)",
}
_SCHEMES: dict[RequiredName, tuple[str, ...]] = {
    "rabbitmq_url": ("amqp", "amqps"),
    "mongodb_url": ("mongodb", "mongodb+srv"),
    "redis_url": (
        "redis",
        "rediss",
        "unix",
        "redis+sentinel",
        "rediss+sentinel",
        "redis+cluster",
        "rediss+cluster",
    ),
}


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="KEYTOLL_", env_ignore_empty=True, str_strip_whitespace=True
    )

    config: Path = Path("keytoll.toml")
    public_url: str | None = None
    dashboard_url: str | None = None
    upstream_url: str | None = None
    upstream_secret: str | None = None
    log_level: str = "info"

    rabbitmq_url: str | None = None
    mongodb_url: str | None = None
    redis_url: str | None = None

    key_pepper: str | None = None
    sealing_secret: str | None = None
    operator_token: str | None = None

    stripe_secret_key: str | None = None
    stripe_publishable_key: str | None = None
    stripe_webhook_secret: str | None = None
    stripe_api_url: str = "https://api.stripe.com"
    stripe_js_url: str = "https://js.stripe.com/v3/"

    resend_api_key: str | None = None
    resend_api_url: str = "https://api.resend.com"
    smtp_url: str | None = None
    mail_sender: str | None = None

    turnstile_secret_key: str | None = None
    turnstile_site_key: str | None = None
    turnstile_url: str = "https://challenges.cloudflare.com"

    def __repr_args__(self) -> list[tuple[str, object]]:
        return []  # most values are secret, and a repr ends up in logs

    def require(self, name: RequiredName) -> str:
        value: str | None = getattr(self, name)
        variable, example = f"KEYTOLL_{name.upper()}", _EXAMPLES[name]
        if not value:
            raise ConfigError(f"{variable} is not set. Set it to {example}.")
        if name in _SCHEMES and urlsplit(value.partition("//")[0]).scheme not in _SCHEMES[name]:
            raise ConfigError(f"{variable} is no such address. Set it to {example}.")
        return value

    def require_list(self, name: RequiredName) -> list[str]:
        return [part.strip() for part in self.require(name).split(",") if part.strip()]

    def _secrets(self, name: RequiredName) -> list[str]:
        secrets = self.require_list(name)
        if not secrets or any(len(secret) < MIN_SECRET_LENGTH for secret in secrets):
            raise ConfigError(
                f"KEYTOLL_{name.upper()} needs at least {MIN_SECRET_LENGTH} characters in each "
                f"of its comma-separated secrets. Use {_RANDOM}."
            )
        return secrets

    @cached_property
    def sealer(self) -> Sealer:
        return Sealer(self._secrets("sealing_secret"))

    @cached_property
    def peppers(self) -> Peppers:
        return Peppers(self._secrets("key_pepper"))

    def load_config(self) -> Config:
        return load_config(self.config, self.public_url, self.upstream_url, self.dashboard_url)
