"""Fields that several bodies have, read as people send them."""

import unicodedata
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from keytoll_chassis.addresses import canonical_email


def _one_line(text: str) -> str:
    """Line breaks and other controls become spaces, so that a name can go anywhere."""
    spaced = (" " if unicodedata.category(letter) == "Cc" else letter for letter in text)
    return " ".join("".join(spaced).split())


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
