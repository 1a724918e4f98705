"""Sending through an SMTP server, on one connection for each mail."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from email import policy
from email.message import EmailMessage

import aiosmtplib

from keytoll_notifier.composing.emails import Email, Sender
from keytoll_notifier.providers.interface import (
    CHECK_SECONDS,
    Deferred,
    NotSent,
    Rejected,
    in_general,
)
from keytoll_notifier.providers.smtp_url import SmtpServer

_QUIT_SECONDS = 0.25
_REFUSED = {
    aiosmtplib.SMTPAuthenticationError: "the user and password of KEYTOLL_SMTP_URL",
    aiosmtplib.SMTPSenderRefused: "the sender",
    aiosmtplib.SMTPRecipientRefused: "the recipient",
    aiosmtplib.SMTPDataError: "the message",
}


class Smtp:
    def __init__(self, server: SmtpServer) -> None:
        self._server = server

    async def send(self, email: Email, seconds: float) -> None:
        utf8 = not f"{email.to}{email.sender.address}{email.reply_to}".isascii()
        async with self._session(email.sender, seconds) as client:
            if utf8 and not client.supports_extension("smtputf8"):
                raise Rejected("The SMTP server lacks SMTPUTF8, which a non-ASCII address needs.")
            await client.sendmail(
                email.sender.address,
                [email.to],
                _as_mime(email, utf8),
                mail_options=["SMTPUTF8"] if utf8 else [],
            )

    async def check(self, sender: Sender) -> str:
        async with self._session(sender, CHECK_SECONDS) as client:
            await client.mail(sender.address, encoding="utf-8")
            await client.rset()
            secure = client.get_transport_info("sslcontext") is not None
        return f"The SMTP server accepts the sender, {'over' if secure else 'without'} TLS."

    async def aclose(self) -> None:
        """No connection outlives its mail."""

    @asynccontextmanager
    async def _session(self, sender: Sender, seconds: float) -> AsyncIterator[aiosmtplib.SMTP]:
        server = self._server
        client = aiosmtplib.SMTP(
            hostname=server.host,
            port=server.port,
            use_tls=server.tls,
            start_tls=False,
            tls_context=server.trust,
            local_hostname=sender.domain,  # a container's own name means nothing to the server
            timeout=None,
        )
        try:
            async with asyncio.timeout(seconds):
                await client.connect()
                await self._secure_and_log_in(client)
                yield client
            # The server has the mail, so a failed goodbye must not cause a second one.
            with suppress(aiosmtplib.SMTPException, OSError):
                await client.quit(timeout=_QUIT_SECONDS)
        except (aiosmtplib.SMTPException, OSError) as error:
            raise _failure(error) from None
        finally:
            client.close()

    async def _secure_and_log_in(self, client: aiosmtplib.SMTP) -> None:
        server = self._server
        await client.ehlo()
        if server.starttls is not False and client.supports_extension("starttls"):
            await client.starttls()
            await client.ehlo()
        elif server.starttls:
            raise Rejected("The SMTP server offers no STARTTLS. Check KEYTOLL_SMTP_URL.")
        if server.user:
            if not client.supported_auth_methods:
                raise Rejected("The SMTP server offers no way to log in. Check KEYTOLL_SMTP_URL.")
            await client.login(server.user, server.password)


def _as_mime(email: Email, utf8: bool) -> bytes:
    rules = policy.SMTP.clone(utf8=utf8, cte_type="7bit", refold_source="none")
    message = EmailMessage(rules)
    message["From"] = email.sender.mailbox
    # Raw, as the parser would decode an email address that looks like `=?…?=@example.com`.
    message.set_raw("To", email.to)
    if email.reply_to:
        message["Reply-To"] = email.reply_to
    message["Subject"] = email.subject
    message["Date"] = email.date
    message.set_raw("Message-ID", f"<{email.id}@{email.sender.domain}>")
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(email.text, cte="quoted-printable")
    message.add_alternative(email.html, subtype="html", cte="quoted-printable")
    return message.as_bytes()


def _failure(error: BaseException) -> NotSent:
    if isinstance(error, aiosmtplib.SMTPRecipientsRefused):
        error = error.recipients[0]
    if isinstance(error, aiosmtplib.SMTPResponseException):
        what = _REFUSED.get(type(error), "the connection")
        cause = f"The SMTP server refused {what}: {error.code} {in_general(error.message)}"
        return Rejected(cause) if 500 <= error.code < 600 else Deferred(cause)
    if isinstance(error, TimeoutError):
        return Deferred("The SMTP server did not answer in time.")
    root = error.__cause__ or error
    if isinstance(root, ssl.SSLCertVerificationError):
        return Rejected(
            f"The SMTP server's certificate is not trusted: {root.verify_message}. "
            "For a private authority, add ?ca_file=PATH to KEYTOLL_SMTP_URL."
        )
    if isinstance(root, ssl.SSLError):
        return Deferred(
            f"TLS with the SMTP server failed ({root.reason}). "
            "Port 465 takes smtps://, and others take smtp://."
        )
    return Deferred(f"The SMTP server cannot be reached ({type(root).__name__}).")
