"""A mail that is ready to go, whichever provider carries it."""

from email.headerregistry import Address

from pydantic import AwareDatetime, BaseModel, ConfigDict


class Sender(BaseModel):
    model_config = ConfigDict(frozen=True)

    name: str
    address: str  # an email. Drafts are stored with these fields' names.

    @property
    def domain(self) -> str:
        return self.address.rpartition("@")[2]

    @property
    def mailbox(self) -> str:
        """As in a From header, quoted where it must be."""
        return str(Address(self.name, self.address.rpartition("@")[0], self.domain))


class Email(BaseModel):
    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)

    id: str  # the same on every attempt, and safe in a header
    date: AwareDatetime
    sender: Sender
    to: str
    reply_to: str | None
    subject: str
    text: str
    html: str
