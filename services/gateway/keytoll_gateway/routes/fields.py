"""Fields that several bodies have, read as people send them."""

import unicodedata
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
)

from keytoll_catalog.fields import MAX_UNITS
from keytoll_chassis.addresses import canonical_email


def _one_line(text: str) -> str:
    """Line breaks and other controls become spaces, so that a name can go anywhere."""
    spaced = (" " if unicodedata.category(letter) == "Cc" else letter for letter in text)
    return " ".join("".join(spaced).split())


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):  # Pydantic would read `true` as 1
        raise ValueError("Must be a whole number.")
    return value


Units = Annotated[int, Field(ge=1, le=MAX_UNITS), BeforeValidator(_not_a_flag)]
Email = Annotated[
    str,
    AfterValidator(canonical_email),
    Field(examples=["ann@example.com"], json_schema_extra={"format": "email"}),
]
Label = Annotated[str, StringConstraints(max_length=200), AfterValidator(_one_line)]
TierName = Annotated[
    str,
    StringConstraints(strip_whitespace=True, to_lower=True, max_length=100),
    Field(description="An `id` of GET /auth/tiers."),
]
Id = Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"^\s*\w{1,200}\s*$")]


class Body(BaseModel):
    model_config = ConfigDict(extra="ignore")
