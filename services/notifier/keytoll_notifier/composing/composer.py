"""From a message on the bus to an email."""

import hashlib
from dataclasses import dataclass

from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.errors import Unprocessable
from keytoll_chassis.sealing import Sealer, SealError
from keytoll_contracts.base import Envelope
from keytoll_contracts.notifier import Mail
from keytoll_notifier.composing.emails import Email, Sender
from keytoll_notifier.composing.rendering import Templates


@dataclass(frozen=True)
class Composer:
    templates: Templates
    sealer: Sealer
    sender: Sender
    reply_to: str | None

    def compose(self, mail: Mail, envelope: Envelope) -> Email:
        """Raises Unprocessable."""
        try:
            to = canonical_email(mail.to)
        except ValueError:
            raise Unprocessable("The recipient is not a mail address.") from None
        try:
            link = self.sealer.open(mail.sealed_link) if mail.sealed_link else None
        except SealError as error:
            raise Unprocessable(f"The mail's link cannot be opened. {error}") from None
        words = self.templates.render(
            mail.template, mail.facts, to, envelope.time, link, mail.not_after
        )
        return Email(
            # Any service may publish, and its ids need not be fit for a header.
            id=hashlib.sha256(envelope.id.encode()).hexdigest()[:32],
            date=envelope.time,
            sender=self.sender,
            to=to,
            reply_to=self.reply_to,
            subject=words.subject,
            text=words.text,
            html=words.html,
        )
