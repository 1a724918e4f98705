"""Finds what would break between two versions of one JSON Schema.

Old and new programs run side by side, and each reads what the other writes. So the only safe
changes are a new optional field and new words of description.
"""

from collections.abc import Iterator
from typing import Any

Schema = dict[str, Any]

_FREE_TO_CHANGE = {"title", "description", "$defs", "$schema", "$id", "examples"}
_COMPARED_APART = {"properties", "required", "items", "anyOf", "additionalProperties"}


def breaking_changes(old: Schema, new: Schema) -> list[str]:
    def compare(before: Any, after: Any, path: str, seen: frozenset[str]) -> Iterator[str]:
        if not (isinstance(before, dict) and isinstance(after, dict)):
            if before != after:
                yield f"{path}: changed its type"
            return
        reference = before.get("$ref")
        if reference:
            if reference in seen:
                return
            seen |= {reference}
        before, after = _resolved(before, old), _resolved(after, new)
        for rule in sorted((before.keys() | after.keys()) - _FREE_TO_CHANGE - _COMPARED_APART):
            # A model's default grows with the model, whose fields are compared below.
            if before.get(rule) != after.get(rule) and (rule, after.get("type")) != _MODEL_DEFAULT:
                yield f"{path}: {rule} was {before.get(rule)!r} and is {after.get(rule)!r}"
        for name in sorted(set(before.get("required", ())) ^ set(after.get("required", ()))):
            yield f"{path}.{name}: changed whether it is required"
        for name, field in before.get("properties", {}).items():
            if name in after.get("properties", {}):
                yield from compare(field, after["properties"][name], f"{path}.{name}", seen)
            else:
                yield f"{path}.{name}: was removed"
        for rule in ("items", "additionalProperties"):
            yield from compare(before.get(rule), after.get(rule), f"{path}[]", seen)
        if len(before.get("anyOf", ())) != len(after.get("anyOf", ())):
            yield f"{path}: changed its type"
        for one, other in zip(before.get("anyOf", ()), after.get("anyOf", ()), strict=False):
            yield from compare(one, other, path, seen)

    return list(compare(old, new, "$", frozenset()))


_MODEL_DEFAULT = ("default", "object")


def _resolved(part: Schema, whole: Schema) -> Schema:
    if "$ref" not in part:
        return part
    target: Schema = whole["$defs"][part["$ref"].rpartition("/")[2]]
    return target | {rule: value for rule, value in part.items() if rule != "$ref"}
