"""Finding the setting that a key means, or the nearest one to suggest."""

import difflib
from collections.abc import Iterable
from typing import TypeAlias

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from radio.profiles.model import Profile
from radio.text import printable

Key: TypeAlias = tuple[str, ...]  # (table, name), or (name,) at the top level

TABLES: dict[str, type[BaseModel]] = {
    name: type(field.default)
    for name, field in Profile.model_fields.items()
    if isinstance(field.default, BaseModel)
}
FIELDS: dict[Key, FieldInfo] = {
    **{(name,): field for name, field in Profile.model_fields.items() if name not in TABLES},
    **{
        (table, name): field
        for table, model in TABLES.items()
        for name, field in model.model_fields.items()
    },
}
EXTENDS: Key = ("extends",)
_KEYS = [*FIELDS, EXTENDS]


def fold(name: str) -> str:
    """A key's name as the models spell it."""
    return name.strip().lower().replace("-", "_")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The likeliest meaning of a mistyped or shortened name."""
    names = list(known)
    longer = [name for name in names if f"_{word}_" in f"_{name}_"]
    matches = difflib.get_close_matches(word[:64], longer or names, 1, 0 if longer else 0.6)
    return matches[0] if matches else None


def advice(word: str, known: Iterable[str]) -> str:
    """The second half of a message about a name that is not among the known ones."""
    names = list(known)
    match = nearest(word, names)
    return f"did you mean {match}?" if match else f"choose from {', '.join(names)}"


def check_table(table: str) -> None:
    if table not in TABLES:
        raise ValueError(f"unknown table [{printable(table, 60)}]; {advice(table, TABLES)}")


def check_key(key: Key) -> None:
    """Raise ValueError, naming the nearest right key, unless this one exists."""
    if key in _KEYS:
        return
    *table, name = key
    if table:
        check_table(table[0])
    elif name in TABLES:
        raise ValueError(f"{name} is a table; name one of its keys, or write [{name}] above them")
    match = nearest(name, (known[-1] for known in _KEYS))
    homes = [known for known in _KEYS if known[-1] == match]
    homes = [known for known in homes if known[:-1] == key[:-1]] or homes
    problem = f"unknown key {printable('.'.join(key), 60)}"
    if not homes:
        raise ValueError(f"{problem}; `zims profile show` lists the keys")
    if match == name:
        places = (f"under [{home[0]}]" if home[1:] else "above the first table" for home in homes)
        problem += f": it belongs {' or '.join(places)}"
    raise ValueError(f"{problem}; did you mean {' or '.join(map('.'.join, homes))}?")


def find_key(text: str) -> Key:
    """The key meant by "table.name", or by a bare name that only one table has."""
    key = tuple(fold(part) for part in text.split(".", 1))
    homes = [known for known in _KEYS if known[-1:] == key]
    if len(homes) > 1:
        choices = " or ".join(map(".".join, homes))
        raise ValueError(f"{key[0]} is in more than one table; write {choices}")
    if homes:
        return homes[0]
    check_key(key)
    return key
