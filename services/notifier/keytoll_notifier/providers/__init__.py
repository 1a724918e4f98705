"""The services that carry mail, behind one interface."""

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_notifier.providers.interface import Provider
from keytoll_notifier.providers.resend import Resend
from keytoll_notifier.providers.smtp import Smtp
from keytoll_notifier.providers.smtp_url import parse_smtp_url


def provider_of(settings: Settings) -> Provider:
    """Raises ConfigError."""
    if settings.smtp_url:
        return Smtp(parse_smtp_url(settings.smtp_url))
    if settings.resend_api_key:
        return Resend(settings.resend_api_url, settings.resend_api_key)
    raise ConfigError(
        "Mail has no provider. Set KEYTOLL_RESEND_API_KEY to a key from Resend (re_…), or "
        "KEYTOLL_SMTP_URL to an address such as smtp://USER:PASSWORD@HOST:587."
    )
