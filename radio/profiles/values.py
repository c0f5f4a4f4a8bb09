"""Turning a value as a person wrote it into the type that its setting has."""

import math
from decimal import Decimal
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from radio.profiles.keys import advice, fold
from radio.profiles.quantities import parse_quantity
from radio.text import printable

NONE = "none"  # TOML has no null
_OFF = {"off", NONE, "-inf"}


def convert(name: str, field: FieldInfo, value: object) -> object:
    """Apply units and letter case, or raise ValueError. Limits are left to the model."""
    kind = field.annotation
    options = get_args(kind)
    word = value.strip().lower() if isinstance(value, str) else None
    if get_origin(kind) is Literal:
        if word not in options:
            raise ValueError(f"not one of its choices; {advice(word or '', map(str, options))}")
        return word
    if get_origin(kind) is tuple and issubclass(options[0], BaseModel):
        return _rows(options[0], value)
    if type(None) in options:
        if word == NONE:
            return None
        kind = options[0]
    if kind is bool:
        return value if word is None else word
    if kind is str and type(value) is int:
        return str(value)
    if kind is float and word in _OFF and _can_be_off(field):
        return -math.inf
    if kind is float or kind is int:
        return _number(name, value, whole=kind is int)
    return value


def _can_be_off(field: FieldInfo) -> bool:
    return any(getattr(rule, "allow_inf_nan", False) for rule in field.metadata)


def _number(name: str, value: object, *, whole: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be a number")
    number = parse_quantity(name, value) if isinstance(value, str) else Decimal(value)
    if not whole:
        return float(number)
    if not number.is_finite() or number != int(number):
        raise ValueError("must be a whole number")
    return int(number)


def _rows(model: type[BaseModel], value: object) -> list[dict[str, object]]:
    if not isinstance(value, list) or not all(isinstance(row, dict) for row in value):
        example = ", ".join(f"{name} = 0" for name in model.model_fields)
        raise ValueError(f"must be a list of tables, as in [{{ {example} }}]")
    return [_row(model, row, number) for number, row in enumerate(value, 1)]


def _row(model: type[BaseModel], row: dict[str, Any], number: int) -> dict[str, object]:
    fields = model.model_fields
    converted: dict[str, object] = {}
    for written, value in row.items():
        name = fold(written)
        where = f"entry {number}, {printable(written, 60)}"
        if name not in fields:
            raise ValueError(f"{where}: unknown key; {advice(name, fields)}")
        if name in converted:
            raise ValueError(f"{where}: given twice; remove one")
        try:
            converted[name] = convert(name, fields[name], value)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from error
    return converted
