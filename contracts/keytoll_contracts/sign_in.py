"""What accounts handles about signing in."""

from typing import Literal

from pydantic import Field

from keytoll_contracts.access import Credential
from keytoll_contracts.base import Done, Model, Request, Sealed, Time

Destination = Literal["dashboard", "portal"]


class RequestSignIn(Request[Done]):
    """Mail a sign-in link, if the address has an account. The reply does not tell."""

    TYPE = "accounts.request_sign_in.v1"
    email: str


class SignInLink(Model):
    sealed_link: Sealed
    expires_at: Time


class IssuePortalLink(Request[SignInLink]):
    """Make a sign-in link that leads on to the billing portal, for the sender to mail."""

    TYPE = "accounts.issue_portal_link.v1"
    account_id: str


class Session(Model):
    account_id: str
    sealed_token: Sealed
    expires_at: Time
    destination: Destination
    unproven_keys: int
    signup_review_due: bool = Field(
        False, description="The owner has yet to say whether the card signup was theirs."
    )


class SignIn(Request[Session]):
    """Spend a link's token. A wrong address spends nothing."""

    TYPE = "accounts.sign_in.v1"
    token_digest: str
    email: str
    client: str | None = None


class SignOut(Request[Done]):
    """End the caller's session, or all of the account's."""

    TYPE = "accounts.sign_out.v1"
    credential: Credential
    everywhere: bool = False


class NoteRecovery(Request[Done]):
    """Record that someone asked to recover an address's key. The reply does not tell."""

    TYPE = "accounts.note_recovery.v1"
    email: str
    client: str | None = None
