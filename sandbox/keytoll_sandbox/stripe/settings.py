"""The settings of the Stripe account that no API call changes."""

from pydantic import BaseModel, ConfigDict, Field

from keytoll_sandbox.stripe.store import Store


class Settings(BaseModel):
    """The defaults are those of an account opened today."""

    model_config = ConfigDict(extra="forbid")

    managed_payments: bool = True
    raw_card_numbers: bool = False
    draft_seconds: float = Field(2, ge=0)  # Stripe waits an hour, too long for a sandbox


def load(store: Store) -> Settings:
    return Settings.model_validate_json(store.setting("account") or "{}")


def update(store: Store, changes: Settings) -> None:
    """Changes only the settings that were given."""
    merged = load(store).model_copy(update=changes.model_dump(exclude_unset=True))
    store.set_setting("account", merged.model_dump_json())
