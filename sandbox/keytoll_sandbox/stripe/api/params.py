"""Checks and converts a call's parameters by the SDK's own TypedDicts."""

import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from types import SimpleNamespace, UnionType
from typing import Any, Literal, NotRequired, Union, get_args, get_origin, get_type_hints

from stripe import RequestOptions

from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled
from keytoll_sandbox.stripe.store import Json

# The SDK types these as plain strings, yet an empty value unsets them.
_UNSETTABLE = re.compile(
    r"(^|\[)(description|default_payment_method|email|name|phone|nickname|lookup_key)\]?$"
    r"|metadata\]?\[[^\]]*\]$"
)


def parse(form: Json, typed: type, modelled: frozenset[str]) -> Json:
    """An empty value, which unsets a field, comes back as None."""
    params = _hash(form, typed, "")
    for path in _paths(params, ""):
        if not any(_overlap(path, known) for known in modelled):
            raise not_modelled(f"the parameter `{path}`", path)
    return params


def _overlap(path: str, known: str) -> bool:
    """`metadata.a` lies within `metadata`, and an unset `discounts` holds `discounts.coupon`."""
    return f"{path}.".startswith(f"{known}.") or known.startswith(f"{path}.")


@cache
def _fields(typed: type) -> dict[str, tuple[Any, bool]]:
    """Each field's type, and whether it is required. Request options never travel in the form."""
    own = SimpleNamespace(
        __annotations__={
            name: hint
            for name, hint in typed.__annotations__.items()
            if RequestOptions.__annotations__.get(name) != hint
        }
    )
    hints = get_type_hints(own, vars(sys.modules[typed.__module__]), {}, include_extras=True)
    return {
        name: (get_args(hint)[0], False) if get_origin(hint) is NotRequired else (hint, True)
        for name, hint in hints.items()
    }


def _hash(form: Json, typed: type, prefix: str) -> Json:
    fields = _fields(typed)

    def full(name: str) -> str:
        return f"{prefix}[{name}]" if prefix else name

    for name in form:
        if name not in fields:
            raise ApiError(
                f"Received unknown parameter: {full(name)}",
                code="parameter_unknown",
                param=full(name),
            )
    for name, (_, required) in fields.items():
        if required and not form.get(name):
            raise missing_param(full(name))
    return {name: _convert(value, fields[name][0], full(name)) for name, value in form.items()}


def _convert(value: Json | str, hint: Any, name: str) -> Any:
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    if isinstance(value, str):
        return _scalar(value, options, name)
    for option in options:
        if get_origin(option) is list and all(index.isdecimal() for index in value):
            return [
                _convert(value[index], get_args(option)[0], f"{name}[{index}]")
                for index in sorted(value, key=int)
            ]
        if get_origin(option) is dict:
            return {
                key: _convert(entry, get_args(option)[1], f"{name}[{key}]")
                for key, entry in value.items()
            }
        if hasattr(option, "__required_keys__"):
            return _hash(value, option, name)
    raise ApiError(f"Invalid value for {name}: it cannot be this hash or array.", param=name)


def _scalar(value: str, options: tuple[Any, ...], name: str) -> Any:
    literals = [word for each in options if get_origin(each) is Literal for word in get_args(each)]
    if not value:
        if "" in literals or (str in options and _UNSETTABLE.search(name)):
            return None
        raise ApiError(
            f"You passed an empty string for '{name}', which cannot be unset.",
            code="parameter_invalid_empty",
            param=name,
        )
    words = [word for word in literals if word]
    # `Literal[...] | str` leaves the SDK room for future values. Stripe takes only today's.
    if value in words or (str in options and not words):
        return value
    if bool in options and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if int in options and re.fullmatch(r"-?[0-9]{1,11}", value):
        return int(value)
    if {Decimal, float} & set(options) and re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]{1,12})?", value):
        return Decimal(value)
    if words:
        listed = ", ".join(words[:12]) + (", …" if len(words) > 12 else "")
        raise ApiError(f"Invalid {name}: {value!r} must be one of {listed}", param=name)
    code = "parameter_invalid_integer" if int in options else None
    raise ApiError(f"Invalid value for {name}: {value!r}", code=code, param=name)


def _paths(value: Any, path: str) -> Iterator[str]:
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from _paths(entry, f"{path}.{name}" if path else name)
    elif isinstance(value, list):
        for entry in value:
            yield from _paths(entry, path)
    else:
        yield path
