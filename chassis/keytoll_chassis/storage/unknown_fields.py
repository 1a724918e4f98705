"""Keeping the stored fields that a model does not have, so that releases can overlap."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel


def with_unknown_fields(value: object, dumped: Any, stored: object) -> Any:
    """`dumped`, the dump of `value`, with the fields of `stored` that its models do not have.

    An unknown field stays for as long as the object that holds it. It goes when that object is
    set to None or leaves its dictionary, or in a list, when that item is changed or removed.
    """
    if isinstance(value, BaseModel) and isinstance(stored, Mapping):
        known = dict(value)
        unknown = {name: each for name, each in stored.items() if name not in known}
        return {**with_unknown_fields(known, dumped, stored), **unknown}
    if isinstance(value, Mapping) and isinstance(stored, Mapping):
        return {
            name: with_unknown_fields(value[name], each, stored.get(name))
            for name, each in dumped.items()
        }
    if isinstance(value, list) and isinstance(stored, list):
        unmatched = [each for each in stored if isinstance(each, Mapping)]
        return [
            with_unknown_fields(item, each, _take_match(item, unmatched))
            for item, each in zip(value, dumped, strict=True)
        ]
    return dumped


def _take_match(item: object, stored: list[Mapping[str, Any]]) -> Mapping[str, Any] | None:
    """Items are matched by content, since their places shift as a list grows or is cut."""
    if isinstance(item, BaseModel):
        for place, candidate in enumerate(stored):
            try:
                same = type(item).model_validate(candidate) == item
            except ValueError:  # an item of another model, in a list that has several
                continue
            if same:
                return stored.pop(place)
    return None
