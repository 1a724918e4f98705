"""What a language model's tokens cost."""

from decimal import Decimal
from typing import Annotated, Any

from pydantic import Field, model_validator

from keytoll_catalog.fields import ConfigSection

PRICE_PLACES = 12
MAX_NAME_LENGTH = 256

ModelName = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]  # or a glob
TokenPrice = Annotated[Decimal, Field(ge=0, le=10**9, decimal_places=PRICE_PLACES)]


class ModelPrice(ConfigSection):
    """Units for each token. A model with no `output` price is sold for embeddings only."""

    input: TokenPrice
    cached_input: TokenPrice | None = None
    cache_write: TokenPrice | None = None
    output: TokenPrice | None = None
    max_output_tokens: int | None = Field(None, ge=1, le=10**9)

    @model_validator(mode="before")
    @classmethod
    def _name_is_quoted(cls, table: Any) -> Any:
        # TOML reads [models.llama3.2] as a table "2" inside the model "llama3".
        if isinstance(table, dict) and any(isinstance(each, dict) for each in table.values()):
            raise ValueError('put a name that has a dot in quotes, as in [models."llama3.2"]')
        return table
