"""What accounts handles and publishes about accounts themselves."""

from datetime import date

from pydantic import Field

from keytoll_contracts.access import AccountGrant, Credential, ReplyWithGrants, Status
from keytoll_contracts.base import Command, Event, Micros, Model, Request, Time
from keytoll_contracts.keys import IssuedKey
from keytoll_contracts.subscription import Subscription


class AccountOpened(Event):
    """An account exists that did not before."""

    TYPE = "accounts.account_opened.v1"
    account_id: str
    email: str
    tier: str


class CheckoutFulfilled(Event):
    """A checkout is paid, and its account can sign in."""

    TYPE = "accounts.checkout_fulfilled.v1"
    account_id: str
    session_id: str


class AccountView(Model):
    email: str
    name: str | None = None
    created_at: Time
    grant: AccountGrant
    assigned: bool = Field(description="An operator chose the tier.")
    subscription: Subscription | None = None
    signup_disowned_at: Time | None = Field(
        None, description="When the owner said that a stranger made the card signup."
    )


class Identity(Model):
    account: AccountView
    key_prefix: str | None = Field(None, description="Of the caller's key, or else the newest.")
    unproven_keys: int = 0
    signup_review_due: bool = Field(
        False, description="The owner has yet to say whether the card signup was theirs."
    )


class Identify(Request[Identity]):
    """Tell whose credential this is. Refused with `authentication_required` or `forbidden`."""

    TYPE = "accounts.identify.v1"
    credential: Credential
    to_manage: bool = Field(False, description="Refuse a restricted key or a suspended account.")
    email: str | None = Field(None, description="Refuse, as if unknown, anyone else's credential.")


class Reservation(Model):
    account_id: str
    status: Status | None = Field(None, description="Null while there is no account.")


class ReserveAccount(Request[Reservation]):
    """Tell the one id that an address's account has, or will have."""

    TYPE = "accounts.reserve_account.v1"
    email: str


class FoundAccounts(Model):
    accounts: list[AccountView]


class FindAccounts(Request[FoundAccounts]):
    """Tell billing what accounts holds of these. An unknown id is left out of the reply."""

    TYPE = "accounts.find_accounts.v1"
    LANE = "upkeep"
    account_ids: list[str] = Field(max_length=500)


class AppliedSubscription(ReplyWithGrants):
    pass


class ApplySubscription(Request[AppliedSubscription]):
    """Do now what `billing.subscription_changed` would, for a caller who is waiting."""

    TYPE = "accounts.apply_subscription.v1"
    account_id: str
    email: str
    subscription: Subscription


class IssueSignupKey(Request[IssuedKey]):
    """Issue a card signup's first key, and revoke any that an earlier try left undelivered.

    Refused with `signup_refused` unless that signup made the account and no one has
    proven its address.
    """

    TYPE = "accounts.issue_signup_key.v1"
    account_id: str
    email: str
    subscription: Subscription
    client: str | None = None


class NoteRefusedSignup(Command):
    """Tell an account's owner that someone tried to sign up with their address."""

    TYPE = "accounts.note_refused_signup.v1"
    account_id: str
    client: str | None = None


class ChangedAccount(ReplyWithGrants):
    account: AccountView
    ended_limits: list[str] = Field([], description="Own limits that ended with the old tier.")


class SetSpendCap(Request[ChangedAccount]):
    """Set or lift the most overage that the caller will pay in a month."""

    TYPE = "accounts.set_spend_cap.v1"
    credential: Credential
    micros: Micros | None


class DayUsage(Model):
    day: date
    calls: int
    overage_calls: int


class UsageHistory(Model):
    account_id: str
    days: list[DayUsage]


class ReadUsageHistory(Request[UsageHistory]):
    """The caller's durable totals for each of the last days, oldest first."""

    TYPE = "accounts.read_usage_history.v1"
    credential: Credential
    days: int = Field(90, ge=1, le=366)


class AuditEntry(Model):
    id: str
    time: Time
    action: str
    actor: str = Field(description="`key:ID`, `session`, `operator`, `stripe` or `anonymous`.")
    client: str | None = None
    request_id: str | None = None
    details: dict[str, str | int | bool | None] = {}


class AuditPage(Model):
    entries: list[AuditEntry]
    next: str | None = None


class ReadAudit(Request[AuditPage]):
    """The caller's audit trail, newest first."""

    TYPE = "accounts.read_audit.v1"
    credential: Credential
    limit: int = Field(50, ge=1, le=200)
    after: str | None = None
