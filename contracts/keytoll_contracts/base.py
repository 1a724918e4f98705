"""What every message is made of."""

from typing import Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

Time = AwareDatetime
Sealed = Annotated[str, Field(description="Encrypted under the sealing secret.")]
Micros = Annotated[int, Field(description="Millionths of the currency's unit.")]


class Model(BaseModel):
    # Unknown fields are ignored, so that a newer writer never breaks an older reader.
    model_config = ConfigDict(extra="ignore", frozen=True)


class Done(Model):
    """A reply with nothing to tell."""


class Message(Model):
    TYPE: ClassVar[str]
    # Which of its service's queues takes it, so that slow work does not hold up the rest.
    LANE: ClassVar[str] = "inbox"

    @classmethod
    def owner(cls) -> str:
        """The service that handles this command, or publishes this event."""
        return cls.TYPE.partition(".")[0]


class Event(Message):
    """Something that happened. Any number of services may subscribe."""


class Command(Message):
    """An order to one service. It is retried until it is handled or dead-lettered."""


R = TypeVar("R", bound=Model)


class Request(Command, Generic[R]):
    """A command whose sender waits for the reply. Past its deadline it is dropped."""

    LANE = "requests"
    SLOW: ClassVar[bool] = False  # waits for a provider, and so gets the longer deadline

    _reply_type: ClassVar[Any]

    def __class_getitem__(cls, reply: Any) -> Any:
        """Notes the reply's model, which Pydantic offers no public way to read back."""
        request: Any = super().__class_getitem__(reply)
        if not isinstance(reply, TypeVar):
            request._reply_type = reply
        return request

    @classmethod
    def reply_type(cls) -> type[R]:
        found: type[R] = cls._reply_type
        return found


class Idempotency(Model):
    """A caller's Idempotency-Key, in digests."""

    ids: list[str] = Field(min_length=1, description="Of the caller and the key, per pepper.")
    fingerprints: list[str] = Field(min_length=1, description="Of the request, per pepper.")
    unguessable: bool = False


class Envelope(Model):
    id: str = Field(min_length=1, max_length=200)
    type: str
    time: Time
    correlation_id: str
    traceparent: str | None = None
    deadline: Time | None = None
    idempotency: Idempotency | None = None
    data: dict[str, Any]


class Refusal(Model):
    code: str = Field(description="An `error` of the HTTP API.")
    message: str | None = None
    field: str | None = None
    sealed_url: Sealed | None = Field(None, description="A page on which the caller can pay.")


class Reply(Model):
    """The answer to a request: its reply model as `data`, or a refusal."""

    data: dict[str, Any] = {}
    refusal: Refusal | None = None
    replayed: bool = False
