"""How keys look."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from keytoll_catalog.fields import ConfigSection, lowercase


class KeyStyle(ConfigSection):
    prefix: str = Field(pattern=r"^[A-Za-z0-9_-]{0,24}$")
    encoding: Annotated[Literal["hex", "base64url"], BeforeValidator(lowercase)] = "base64url"
    length: int = Field(32, le=128)
    viewable: bool = False

    @model_validator(mode="after")
    def _unguessable(self) -> Self:
        shortest = 32 if self.encoding == "hex" else 22
        if self.length < shortest:
            raise ValueError(f"length must be at least {shortest} for 128 random bits")
        return self
