"""What operators ask of the services. An `account` is an id or an address."""

from typing import Literal, get_args

from pydantic import Field, JsonValue

from keytoll_contracts.access import Limits, ReplyWithGrants, Status, Usage
from keytoll_contracts.accounts import AccountView, AuditEntry, ChangedAccount
from keytoll_contracts.base import Command, Done, Model, Request
from keytoll_contracts.credits import CreditsView
from keytoll_contracts.keys import ChangedKeys, IssuedKey, KeyView

ExportPart = Literal["account", "keys", "usage", "audit", "sessions"]
EXPORT_PARTS = (*get_args(ExportPart), "usage_lines", "budget_usage", "credits", "credit_grants")
_ACCOUNT_ID = r"^\w+$"


class CreateAccount(Request[IssuedKey]):
    """Make an active account with a key and no Stripe subscription."""

    TYPE = "accounts.create_account.v1"
    email: str
    tier: str
    name: str | None = None


class SetAccount(Request[ChangedAccount]):
    """Assign a tier or limits of the account's own, or lift them."""

    TYPE = "accounts.set_account.v1"
    account: str
    tier: str | None = None
    lift_tier: bool = False
    limits: Limits = Field(Limits(), description="Those that are not null replace the tier's.")
    lift_limits: bool = False


class SetSuspension(Request[ChangedAccount]):
    """Suspend an account, or resume it."""

    TYPE = "accounts.set_suspension.v1"
    account: str
    suspended: bool
    reason: str | None = None


class AccountPage(Model):
    accounts: list[AccountView]
    next: str | None = None


class ListAccounts(Request[AccountPage]):
    """List accounts in the order of their addresses."""

    TYPE = "accounts.list_accounts.v1"
    email_prefix: str = Field("", max_length=254)
    tier: str | None = None
    status: Status | None = None
    limit: int = Field(50, ge=1, le=500)
    after: str | None = None


class AccountDetails(Model):
    account: AccountView
    proven: bool
    own_limits: Limits
    keys: list[KeyView] = Field(description="Every live one, and the newest that have ended.")
    usage: Usage
    audit: list[AuditEntry] = Field(description="The latest entries, newest first.")
    credits: CreditsView = CreditsView()


class ShowAccount(Request[AccountDetails]):
    """Tell what support needs to know of one account."""

    TYPE = "accounts.show_account.v1"
    account: str


class EndedKey(ReplyWithGrants):
    account_id: str
    email: str
    key: KeyView
    already: bool = Field(description="It had been revoked before.")


class RevokeAnyKey(Request[EndedKey]):
    """Revoke a key of any account, by its id or its digests, and tell its owner."""

    TYPE = "accounts.revoke_any_key.v1"
    key_id: str | None = None
    digests: list[str] = []


class ExportPage(Model):
    records: list[dict[str, JsonValue]]
    next: str | None = None


class ExportAccount(Request[ExportPage]):
    """Hand over one page of one part of what accounts keeps of an account."""

    TYPE = "accounts.export_account.v1"
    account: str
    part: ExportPart
    after: str | None = None


class ExportAccountV2(Request[ExportPage]):
    """As the first version, with parts that a later release can add to."""

    TYPE = "accounts.export_account.v2"
    account: str
    part: str = Field(description="One of EXPORT_PARTS.")
    after: str | None = None


class CustomerExport(Model):
    stripe_customer_id: str | None = None
    records: dict[str, list[dict[str, JsonValue]]]


class ExportCustomer(Request[CustomerExport]):
    """Hand over what billing keeps of an account."""

    TYPE = "billing.export_customer.v1"
    account_id: str


class Person(Model):
    account_id: str
    email: str
    has_account: bool = Field(True, description="False if the address only began a checkout.")
    closed: bool = Field(False, description="Its deletion has begun.")
    imported_customer_id: str | None = None


class FindPerson(Request[Person]):
    """Tell the names under which the services know someone."""

    TYPE = "accounts.find_person.v1"
    account: str


class CloseAccount(Request[ChangedKeys]):
    """Begin a deletion: end every key and session, and suspend the account for good."""

    TYPE = "accounts.close_account.v1"
    account_id: str


class EraseRecipient(Request[Done]):
    """Erase an account's unsent mail, and drop any that comes for it later."""

    TYPE = "notifier.erase_recipient.v1"
    account_id: str


class ErasedCustomer(Model):
    stripe_customer_id: str | None = Field(None, description="It stays in Stripe.")
    subscriptions: list[str] = Field(description="The live ones: cancelled, unless in a dry run.")
    other_subscriptions: list[str] = Field(description="Live on prices of no tier, and left so.")
    invoice_id: str | None = Field(None, description="For the overage that was still owed.")


class EraseCustomer(Request[ErasedCustomer]):
    """Bill what is owed, and erase the customer. A live subscription needs `cancel`."""

    TYPE = "billing.erase_customer.v1"
    SLOW = True
    person: Person
    cancel: bool = False
    dry_run: bool = False


class EraseAccount(Request[Done]):
    """End a deletion: erase a closed account, and its address."""

    TYPE = "accounts.erase_account.v1"
    SLOW = True
    account_id: str = Field(pattern=_ACCOUNT_ID)
    email: str


class ImportedKey(Model):
    line: int = Field(description="In the seller's file.")
    digests: list[str] = Field(min_length=1)
    prefix: str


class ImportedAccount(Model):
    email: str
    tier: str
    name: str | None = None
    stripe_customer_id: str | None = None
    linked: bool = Field(False, description="Billing has that customer under this address.")
    keys: list[ImportedKey] = Field(min_length=1)


class BadRow(Model):
    line: int
    cause: str


class ImportResult(Model):
    bad_rows: list[BadRow] = Field([], description="If there are any, nothing was changed.")
    accounts_added: int = 0
    keys_added: int = 0
    keys_present: int = 0
    keys_ended: int = Field(0, description="Revoked, or of a deleted account, and left so.")
    customers_to_link: int = 0


class ImportAccounts(Request[ImportResult]):
    """Add a batch of a seller's existing customers, all or none. A repeat changes nothing."""

    TYPE = "accounts.import_accounts.v1"
    SLOW = True
    accounts: list[ImportedAccount] = Field(max_length=1000)
    dry_run: bool = False


class CustomerOwners(Model):
    emails: dict[str, str] = Field(description="By Stripe's id, for those that billing knows.")


class FindCustomerOwners(Request[CustomerOwners]):
    """Tell whose Stripe customers these are."""

    TYPE = "billing.find_customer_owners.v1"
    stripe_customer_ids: list[str] = Field(max_length=1000)


class CustomerLink(Model):
    account_id: str
    stripe_customer_id: str
    tier: str = Field(description="As imported.")


class LinkCustomers(Command):
    """Make imported accounts follow their Stripe customers."""

    TYPE = "billing.link_customers.v1"
    LANE = "imports"  # a large import takes hours at Stripe's pace, and must not delay a payment
    links: list[CustomerLink]
