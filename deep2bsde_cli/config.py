"""Typed settings: the checks that config dataclasses share, and their making from plain data."""

import dataclasses
import math
import types
import typing
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from deep2bsde_cli.errors import InputError, shorten, suggest

T = TypeVar("T")


def require(condition: bool, key: str, value: object, rule: str) -> None:
    if not condition:
        raise InputError(f"{key} is {shorten(value)}, but it must be {rule}.")


def require_one_of(key: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{key}: there is no option {shorten(value)}. {suggest(str(value), options)}")


def from_data(kind: type[T], data: Mapping[str, Any], prefix: str = "") -> T:
    """Build a config dataclass, reading each value as its field's type."""
    hints = typing.get_type_hints(kind)
    for key in data:
        if key not in hints:
            raise InputError(f"{prefix}{key}: there is no such key. {suggest(str(key), hints)}")
    return kind(**{key: convert(value, hints[key], prefix + key) for key, value in data.items()})


def convert(value: Any, hint: Any, key: str) -> Any:
    """Read a value as people type it: 1e4 is a whole number, and -.5 is a number."""
    if isinstance(hint, types.UnionType):
        options = [option for option in typing.get_args(hint) if option is not type(None)]
        if value is None and type(None) in typing.get_args(hint):
            return None
        if len(options) > 1 and isinstance(value, tuple(options)):
            return value
        hint = options[0]
    if typing.get_origin(hint) is tuple:
        require(isinstance(value, list | tuple), key, value, "a list in square brackets")
        return tuple(convert(item, typing.get_args(hint)[0], key) for item in value)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        if isinstance(value, hint):
            return value
        require(isinstance(value, Mapping), key, value, f"a group of keys: set {key}.KEY=VALUE")
        return from_data(hint, value, key + ".")
    if hint is float:
        return _number(value, key)
    if hint is int:
        if type(value) is int:
            return value
        number = _number(value, key)
        require(number.is_integer(), key, value, "a whole number")
        return int(number)
    require(isinstance(value, hint), key, value, "true or false" if hint is bool else "text")
    return value


def _number(value: Any, key: str) -> float:
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    require(math.isfinite(number) and not isinstance(value, bool), key, value, "a number, such as 2, 0.5 or 1e-3")
    return number
