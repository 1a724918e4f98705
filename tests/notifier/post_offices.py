"""A provider's far end, the same to a test whether it is Resend's stand-in or an SMTP server."""

import asyncio
import email
import email.policy
import ssl
from contextlib import asynccontextmanager
from urllib.parse import quote, urlencode

import trustme
from aiohttp.test_utils import TestClient, TestServer
from aiosmtpd.smtp import SMTP, AuthResult

from keytoll_chassis import clock
from keytoll_chassis.ids import new_id
from keytoll_notifier.composing.emails import Email, Sender
from keytoll_sandbox.mail.app import create_app

SENDER = Sender(name='Zoë\'s "API", Inc.', address="hello@example.com")
USER, PASSWORD = "ada@example.com", "p@ss/w#rd%?"


def letter(**changes):
    fields = {
        "id": new_id("msg"),
        "date": clock.now(),
        "sender": SENDER,
        "to": "ann@example.com",
        "reply_to": "help@example.com",
        "subject": "Hello",
        "text": "Hello\n",
        "html": "<p>Hello</p>\n",
    }
    return Email(**fields | changes)


class ResendOffice:
    def __init__(self, client):
        self.client = client
        url = str(client.make_url(""))
        self.settings = {"resend_api_url": url, "resend_api_key": "re_test", "smtp_url": None}
        self.wrong_settings = self.settings | {"resend_api_key": "wrong"}

    async def mails(self):
        return await (await self.client.get("/messages")).json()

    async def fault(self, **fault):
        (await self.client.put("/_sandbox/fault", json=fault)).raise_for_status()

    async def fail_once(self, for_good):
        await self.fault(status=422 if for_good else 500, count=1)

    async def stall(self):
        await self.fault(delay=30)

    async def close(self):
        await self.client.close()


@asynccontextmanager
async def resend_office(directory):
    server = TestServer(create_app(directory), handler_cancellation=True)
    async with TestClient(server) as client:
        yield ResendOffice(client)


class SmtpOffice:
    """aiosmtpd calls the `handle_` methods."""

    def __init__(self):
        self.envelopes, self.logins, self.refusals = [], [], []
        self.stalled = self.hangs_up = False

    def authenticate(self, server, session, envelope, mechanism, given):
        self.logins.append(given)
        right = (given.login.decode(), given.password.decode()) == (USER, PASSWORD)
        return AuthResult(success=right, handled=False)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if self.stalled:
            await asyncio.Event().wait()
        if self.refusals:
            return f"{self.refusals.pop()} <{address}>: no such user {new_id('queue')}"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        envelope.encrypted = server.transport.get_extra_info("ssl_object") is not None
        envelope.authenticated = bool(session.authenticated)
        envelope.message = email.message_from_bytes(
            envelope.content.replace(b"\r\n", b"\n"), policy=email.policy.default
        )
        self.envelopes.append(envelope)
        return "250 OK"

    async def handle_QUIT(self, server, session, envelope):
        if self.hangs_up:
            server.transport.abort()
        return "221 Bye"

    async def mails(self):
        return [
            {
                "to": to,
                "subject": envelope.message["Subject"],
                "text": envelope.message.get_body(["plain"]).get_content(),
                "html": envelope.message.get_body(["html"]).get_content(),
            }
            for envelope in self.envelopes
            for to in envelope.rcpt_tos
        ]

    async def fail_once(self, for_good):
        self.refusals.append("550 5.1.1" if for_good else "451 4.3.0")

    async def stall(self):
        self.stalled = True

    async def close(self):
        self.server.close()


@asynccontextmanager
async def smtp_office(directory, security="plain", login=False, utf8=True):
    office, authority = SmtpOffice(), trustme.CA()
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(directory / "ca.pem")

    def session():
        return SMTP(
            office,
            hostname="mail.example.com",
            enable_SMTPUTF8=utf8,
            tls_context=tls if security == "starttls" else None,
            authenticator=office.authenticate,
            auth_required=login and security == "starttls",
            auth_require_tls=security == "starttls",
        )

    office.server = await asyncio.get_running_loop().create_server(
        session, "127.0.0.1", 0, ssl=tls if security == "tls" else None
    )

    def url(password=PASSWORD, **options):
        user = f"{quote(USER, safe='')}:{quote(password, safe='')}@" if login else ""
        port = office.server.sockets[0].getsockname()[1]
        return f"smtp{'s' * (security == 'tls')}://{user}127.0.0.1:{port}?{urlencode(options)}"

    office.url = url
    office.settings = {"smtp_url": url(ca_file=directory / "ca.pem")}
    office.wrong_settings = {"smtp_url": url("wrong", ca_file=directory / "ca.pem")}
    try:
        yield office
    finally:
        office.server.close()
