"""Raw complex64 files, antennas interleaved sample by sample."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dsp.arrays import Samples
from radio.link.storage import explained, replaceable_path

CHUNK_SAMPLES = 1 << 17


def read_chunks(path: Path, antennas: int) -> Iterator[Samples]:
    """[antenna, sample] in bounded memory. A last sample that was cut off is dropped."""
    with explained("read", path), path.open("rb") as file:
        while data := file.read(8 * antennas * CHUNK_SAMPLES):
            whole = len(data) // (8 * antennas) * antennas
            yield np.frombuffer(data, "<c8", whole).reshape(-1, antennas).T


def write_samples(file: BinaryIO, samples: Samples) -> None:
    file.write(np.ascontiguousarray(samples.T, "<c8").data)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes its name only once it is whole. A pipe or device is written directly."""
    with explained("write", path):
        if path.exists() and not (path.is_file() or path.is_dir()):
            with path.open("wb") as stream:
                yield stream
            return
        target = replaceable_path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        part = target.with_name(f".zims-{os.getpid()}.part")
        try:
            with part.open("wb") as file:
                yield file
            part.replace(target)
        finally:
            part.unlink(missing_ok=True)
