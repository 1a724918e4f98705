"""Who mail comes from."""

import re

from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_notifier.composing.emails import Sender
from keytoll_notifier.composing.wording import header_text

_EXAMPLE = '"hello@example.com" or "Example API <hello@example.com>"'


def sender_of(settings: Settings, config: Config) -> Sender:
    """A bare email is shown under the site's name. Raises ConfigError."""
    given = settings.mail_sender or config.mail.sender
    if not given:
        raise ConfigError(
            f"Mail has no sender. Set mail.sender or KEYTOLL_MAIL_SENDER, as in {_EXAMPLE}."
        )
    named = re.fullmatch(r"([^<>]*)<([^<>]*)>", given.strip())
    name, address = (named[1].strip().strip('"'), named[2]) if named else ("", given)
    try:
        address = canonical_email(address)
    except ValueError as error:
        setting = "KEYTOLL_MAIL_SENDER" if settings.mail_sender else "mail.sender"
        raise ConfigError(f"{setting}: {error} Write it as in {_EXAMPLE}.") from None
    # Providers find the email by its angle brackets, also inside quotes.
    name = header_text(re.sub("[<>]", " ", name or config.site.name))
    return Sender(name=name, address=address)
