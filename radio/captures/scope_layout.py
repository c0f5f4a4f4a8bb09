"""What the first lines of an oscilloscope's export say about its columns."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass

from radio.errors import UserError
from radio.text import printable

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_SECONDS, _VOLTS = r"s|secs?|seconds?", r"v|volts?"
_TIME_NAME = re.compile(r"time|zeit|temps|tiempo|second|x-axis|t\b")
_INDEX_NAME = re.compile(r"(index|sequence|samples?|points?|no\.?|n|#)$")
_INCREMENT = r"(?:x ?)?increment|t_?inc|sampl(?:e|ing) (?:interval|period)|delta ?t|dt"


def cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def plain(cell: str) -> str:
    """A number as Python writes it."""
    return cell.replace(",", ".").replace("−", "-").replace("∞", "inf")


def number(cell: str) -> float | None:
    try:
        return float(plain(cell))
    except ValueError:
        return None


@dataclass
class Layout:
    delimiter: str
    first_row: int  # among the lines that were given
    axis: int | None  # the column of times or indices
    channels: list[int]
    labels: dict[int, list[str]]  # by column: the cells above it, such as a name and a unit
    increment_s: float | None

    def channel(self, wanted: str) -> int:
        """The column with this name, or else the channel with this number, counted from 1."""
        key = _bare(wanted)
        for names in ({key}, {f"ch{key}", f"ch{key}v", f"{key}v", key.removeprefix("ch")}):
            for column in self.channels:
                if names & {_bare(label) for label in self.labels[column]}:
                    return column
        numbered = {str(n): column for n, column in enumerate(self.channels, 1)}
        if key in numbered:
            return numbered[key]
        listed = (" ".join([f"{n}:", *self.labels[column]]) for n, column in numbered.items())
        raise UserError(
            f"it has no channel '{printable(wanted, 40)}'; "
            f"give the number or name of one of {printable(', '.join(listed), 200)}"
        )

    def volts(self, column: int) -> float:
        return _scale(self.labels[column], _VOLTS) or 1.0

    def seconds(self) -> float | None:
        """The axis's unit, if it states one."""
        labels = [] if self.axis is None else self.labels[self.axis]
        scale = _scale(labels, _SECONDS)
        odd = re.search(r"(?:^|[(\[ ])([^\x00-\x7f]{1,2}|\?)s\b", " ".join(labels))
        if scale is None and odd:
            raise UserError(f"its time unit '{printable(odd[1])}s' is garbled; write it like us")
        return scale


def find_layout(lines: list[str]) -> Layout:
    """From lines that are not blank. The data is what most of the last of them look like."""
    for delimiter in ";\t,| ":
        rows = [cells(line, delimiter) for line in lines]
        patterns = Counter(_numeric(row) for row in rows[-100:] if len(row) > 1)
        del patterns[()]
        if patterns.total() >= max(2, min(len(rows), 100) // 4):
            columns = patterns.most_common(1)[0][0]
            break
    else:
        columns = (0,)
    first = next((i for i, row in enumerate(rows) if set(columns) <= set(_numeric(row))), None)
    if first is None:
        raise UserError("no rows of numbers were found; export the waveform as CSV, with its times")
    _check_first_rows(rows[: first + 1], columns)
    # Rows of data with a channel still blank are not part of the heading.
    heading = [row for row in rows[:first] if columns[0] not in _numeric(row)]
    titles = [row for row in heading[-2:] if len(row) > columns[-1]]
    if len(titles) == 2 and not all(titles[0][column].strip() for column in columns[1:]):
        del titles[0]
    labels = {c: [row[c].strip(" \t\n#") for row in titles if row[c].strip()] for c in columns}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [c for c in columns if any(pattern.match(label.lower()) for label in labels[c])]

    times, indices = named(_TIME_NAME), named(_INDEX_NAME)
    axis: int | None = (times or indices or columns)[0]
    increment_s = _increment_s(heading)
    is_channel = any(re.match(r"ch\d", _bare(label)) for label in labels[columns[0]])
    if len(columns) == 1 or (is_channel and not times and not indices):
        axis = None
    channels = [column for column in columns if column != axis and column not in indices]
    if not channels or (len(columns) == 1 and times):
        raise UserError("it has times but no values; export it with a channel switched on")
    return Layout(delimiter, first, axis, channels, labels, increment_s)


def _check_first_rows(rows: list[list[str]], columns: tuple[int, ...]) -> None:
    """Refuse data that would pass for heading or for a remark, being written in an odd way."""
    *heading, data = rows
    above = heading[-1] if heading and columns[0] in _numeric(heading[-1]) else []
    suspects = [cell for column, cell in enumerate(above) if column in columns]
    for cell in suspects + data[: columns[-1] + 2]:
        if number(cell) is None and re.fullmatch(r"\s*[-+(]?\d[-+\d.,eE]*\s*\D{0,3}", cell):
            raise UserError(
                f"'{printable(cell.strip(), 40)}' is not a plain number; "
                "write numbers like -1.5e-6, with units in the heading"
            )


def _numeric(row: list[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(row) if number(cell) is not None)


def _bare(label: str) -> str:
    """Without its unit, spaces or letter case: `Channel A (mV)` is `cha`."""
    return re.sub(r"[(\[].*|[\s_]", "", label.lower()).replace("channel", "ch")


def _scale(labels: list[str], unit: str) -> float | None:
    pattern = rf"(?<![^\W_])({'|'.join(_PREFIXES)})(?:{unit})[)\]\s]*$"
    found = (re.search(pattern, label.lower()) for label in reversed(labels))
    return next((_PREFIXES.get(match[1]) for match in found if match), None)


def _increment_s(heading: list[list[str]]) -> float | None:
    """The time step that the heading gives after, beside or below its name."""
    for row, below in zip(heading, [*heading[1:], []], strict=False):
        for column, cell in enumerate(row):
            name = re.fullmatch(rf"[#\s]*(?:{_INCREMENT})\s*([(\[]\w+[)\]])?[\s:=]*(.*)",
                                cell.lower().rstrip())  # fmt: skip
            if not name:
                continue
            for text in (name[2], *row[column + 1 : column + 2], *below[column : column + 1]):
                value = re.fullmatch(r"(?:\w+:)?([-+\d.,e]+)\s*(\w*)", text.strip().lower())
                step = number(value[1]) if value else None
                if value and step and 0 < step < math.inf:
                    return step * (_scale([name[1] or "", value[2]], _SECONDS) or 1.0)
    return None
