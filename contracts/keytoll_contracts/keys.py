"""What accounts handles about API keys."""

from typing import Literal

from pydantic import Field

from keytoll_contracts.access import Credential, Grants, ReplyWithGrants, Usage
from keytoll_contracts.base import Event, Model, Request, Sealed, Time


class GrantsChanged(Event):
    """A key was made, rotated or revoked, or what an account may do has changed."""

    TYPE = "accounts.grants_changed.v1"
    grants: Grants


class FoundGrants(ReplyWithGrants):
    usage: list[Usage] = Field([], description="Durable totals, for counters that start anew.")


class FindGrants(Request[FoundGrants]):
    """Look keys up for the gate. An unknown key is left out of the reply."""

    TYPE = "accounts.find_grants.v1"
    keys: list[list[str]] = Field([], max_length=500, description="Each key's digests.")
    account_ids: list[str] = Field([], max_length=500)
    with_usage: bool = True


class KeyView(Model):
    id: str
    key_prefix: str
    tier_id: str
    name: str | None = None
    scopes: list[str] | None = None
    viewable: bool
    unproven: bool = Field(description="Made before anyone proved the account's address.")
    live: bool
    created_at: Time
    expires_at: Time | None = None
    grace_until: Time | None = None
    revoked_at: Time | None = None
    last_used_at: Time | None = None
    monthly_budget: int | None = Field(None, description="The units that it may use in a month.")
    budget_id: str | None = Field(None, description="A rotated key and its successor share one.")
    budget_used: int | None = Field(None, description="This month. Only the gateway knows it.")


class IssuedKey(ReplyWithGrants):
    account_id: str
    key: KeyView
    sealed_key: Sealed
    old_key_until: Time | None = Field(None, description="The end of a rotation's grace.")


class CreateKey(Request[IssuedKey]):
    """Make another key for the caller's account."""

    TYPE = "accounts.create_key.v1"
    credential: Credential
    name: str | None = None
    scopes: list[str] | None = None
    expires_at: Time | None = None
    monthly_budget: int | None = Field(None, ge=1)


class RotateKey(Request[IssuedKey]):
    """Replace a key: the caller's own, the one named, or for a session the newest."""

    TYPE = "accounts.rotate_key.v1"
    credential: Credential
    key_id: str | None = None
    grace_seconds: int = 0


class ChangedKeys(ReplyWithGrants):
    pass


class RevokeKey(Request[ChangedKeys]):
    """End one of the caller's keys. Its record stays."""

    TYPE = "accounts.revoke_key.v1"
    credential: Credential
    key_id: str


class ReviewKeys(Request[ChangedKeys]):
    """Keep every unproven key, or revoke them and disown the card signup. For a session only."""

    TYPE = "accounts.review_keys.v1"
    credential: Credential
    decision: Literal["keep", "revoke"]


class KeyPage(Model):
    keys: list[KeyView]
    total: int
    next: str | None = None


class ListKeys(Request[KeyPage]):
    """List the caller's keys, newest first. The first page has every live key, if they fit."""

    TYPE = "accounts.list_keys.v1"
    credential: Credential
    live_only: bool = False
    limit: int = Field(100, ge=1, le=500)
    after: str | None = None


class RevealedKey(Model):
    key: KeyView
    sealed_key: Sealed


class RevealKey(Request[RevealedKey]):
    """Show a signed-in owner a live viewable key: the one named, or the newest."""

    TYPE = "accounts.reveal_key.v1"
    credential: Credential
    key_id: str | None = None
