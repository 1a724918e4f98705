"""Magic links and sessions. Only the digests of their tokens are stored."""

import secrets
from datetime import timedelta

import structlog

from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import keyring
from keytoll_accounts.sign_in import principals, records
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic, handler
from keytoll_chassis.sealing import token_digest
from keytoll_contracts import mails
from keytoll_contracts.base import Done
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.notifier import SendLink
from keytoll_contracts.sign_in import (
    Destination,
    IssuePortalLink,
    NoteRecovery,
    RequestSignIn,
    Session,
    SignIn,
    SignInLink,
    SignOut,
)

log = structlog.get_logger()

_TOKEN_BYTES = 32


async def _new_link(app: App, account_id: str, destination: Destination) -> SignInLink:
    token = secrets.token_urlsafe(_TOKEN_BYTES)
    expires_at = clock.now() + timedelta(seconds=app.config.sign_in.link_seconds)
    await app.tokens.insert(
        records.SignInToken(
            id=token_digest(token),
            account_id=account_id,
            destination=destination,
            expires_at=expires_at,
        )
    )
    link = app.config.site.page(f"/sign-in?token={token}")
    return SignInLink(sealed_link=app.sealer.seal(link), expires_at=expires_at)


@atomic
async def request_sign_in(app: App, request: RequestSignIn) -> Done:
    if account := await app.accounts.by_email(request.email):
        link = await _new_link(app, account.id, "dashboard")
        mail = mails.SignIn().to_mail(account.email, account.id, link.sealed_link, link.expires_at)
        app.store.emit(SendLink(mail=mail))
    return Done()


@handler
async def issue_portal_link(app: App, request: IssuePortalLink) -> SignInLink:
    return await _new_link(app, request.account_id, "portal")


@atomic
async def sign_in(app: App, request: SignIn) -> Session:
    now = clock.now()
    link = await app.tokens.get_unexpired(request.token_digest, now)
    account = await app.accounts.get(link.account_id) if link else None
    if link is None or account is None or account.email != request.email:
        raise Refused(
            ErrorCode.AUTHENTICATION_REQUIRED,
            "This sign-in link is spent, has lapsed, or is for another address. Ask for a new one.",
        )
    await app.tokens.delete(link.id)
    # The owner is asked about a card signup even if its keys have ended: its card is still saved.
    review_due = account.signup_review_due or (account.signup is not None and not account.proven)
    await app.accounts.mark_proven(account.id, review_due)
    token = secrets.token_urlsafe(_TOKEN_BYTES)
    expires_at = now + timedelta(seconds=app.config.sign_in.session_seconds)
    await app.sessions.insert(
        records.Session(id=token_digest(token), account_id=account.id, expires_at=expires_at)
    )
    await trail.record(app, account, principals.Actor("session", request.client), "signed_in")
    return Session(
        account_id=account.id,
        sealed_token=app.sealer.seal(token),
        expires_at=expires_at,
        destination=link.destination,
        unproven_keys=len(await keyring.unproven_keys(app, account)),
        signup_review_due=review_due,
    )


@atomic
async def sign_out(app: App, request: SignOut) -> Done:
    principal = await principals.identify_to_change(app, request.credential)
    principal.require_session()
    if request.everywhere:
        await app.sessions.delete_of_account(principal.account.id)
        await app.tokens.delete_of_account(principal.account.id)
    else:
        await app.sessions.delete(request.credential.digests[0])
    await trail.record(
        app, principal.account, principal.actor, "signed_out", everywhere=request.everywhere
    )
    return Done()


@handler
async def note_recovery(app: App, request: NoteRecovery) -> Done:
    account = await app.accounts.by_email(request.email)
    log.info(
        "recovery asked for", account_id=account.id if account else None, client=request.client
    )
    return Done()
