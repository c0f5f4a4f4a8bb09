from pathlib import Path

import pytest

from radio.errors import UserError
from radio.text import decode_text, printable, read_text

TEXT = 'transition_s = "1.9 µs"\n# café\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_saved_forms_decode_alike(encoding, newline):
    assert decode_text(TEXT.replace("\n", newline).encode(encoding)) == TEXT


def test_binary_is_refused():
    with pytest.raises(UserError, match="not readable text"):
        decode_text(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))


def test_a_stream_without_end_is_refused():
    with pytest.raises(UserError, match="limit of 100 bytes"):
        read_text(Path("/dev/zero"), 100)


def test_printable_leaves_only_what_a_terminal_displays():
    assert printable("é µ\x1b[2J\n\x9b\u202e\udcff") == "é µ�[2J����"
    assert printable("abcdef", 4) == "abc…"
