"""What the sections of keytoll.toml have in common."""

import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

MAX_UNITS = 10**15  # Lua counts in doubles, which are exact up to nine times this


def lowercase(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _word(value: str) -> str:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", value):
        raise ValueError("use up to 40 letters, digits, _ and -")
    return value


Name = Annotated[str, BeforeValidator(lowercase), AfterValidator(_word)]
Count = Annotated[int, Field(ge=1, le=MAX_UNITS)]


class ConfigSection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
