"""ITK's MetaImage, in which RTK keeps projections: a text header, and plain or deflated numbers."""

import math
import re
import zlib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.arrays import MappedArray
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.frames import Stack, stack_of
from sinoflow.pipeline.formats.headers import Header, header_in
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.tables import to_number
from sinoflow.pipeline.grid import Array

SUFFIXES = ".mha", ".mhd"
_DATA = "ElementDataFile"  # the header's last entry
_SPACINGS = "ElementSpacing", "ElementSize"
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": f"u{kind[1]}" for name, kind in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_MOST_DEFLATED = 1100  # deflate shrinks by 1,032 at best


@dataclass(frozen=True)
class MetaImage:
    """A file's header, and the file and the byte at which its numbers start."""

    header: Header
    data: Path
    offset_bytes: int

    @classmethod
    def open(cls, path: Path) -> "MetaImage":
        """Read the header of a .mha or .mhd file."""
        head = head_of(path, 2**16)
        if end := re.search(rb"(?i)ElementDataFile *= *LOCAL *\r?\n", head):
            text = head[: end.end()].decode("latin-1").replace("\r", "\n")
            return cls(header_in(text, path), path, end.end())
        header = header_in(read_text(path), path)
        return cls(header, header.file(_DATA), header.count("HeaderSize", 0, least=-1))

    def numbers(self, keys: tuple[str, ...], default: Array) -> Array:
        """Return the first of these lists that the header has, in the shape of `default`."""
        if not (key := next((key for key in keys if key in self.header), None)):
            return default
        values = np.array([to_number(cell) for cell in self.header.text(key).split()])
        if len(values) != default.size or not np.isfinite(values).all():
            raise InputError(f"{self.header.path}: '{key}' must be {default.size} numbers.")
        return values.reshape(default.shape)

    @property
    def size(self) -> tuple[int, ...]:
        """The number of values along each axis, the fastest first."""
        self.header.text("DimSize")
        axes = self.header.count("NDims", least=2, most=3)
        return tuple(map(int, self.numbers(("DimSize",), np.zeros(axes))))

    @property
    def pitch_mm(self) -> Array:
        """The spacing along a frame's width and height. ITK takes 1 if none is stated."""
        return self.numbers(_SPACINGS, np.ones(len(self.size)))[:2]

    @property
    def turn(self) -> Array:
        """The directions of the axes, as a matrix."""
        return self.numbers(("TransformMatrix", "Rotation", "Orientation"), np.eye(len(self.size)))

    @property
    def is_upright(self) -> bool:
        """Whether the axes are at most flipped within a frame."""
        turn = self.turn
        is_flip = np.allclose(abs(turn), np.eye(len(turn)), atol=1e-6)
        return is_flip and bool((turn[2:, 2:] > 0).all())

    @property
    def facts(self) -> Facts:
        """The pitch and the flips."""
        found, (channel_mm, row_mm) = {}, self.pitch_mm.tolist()
        spacing, matrix = map(self.header.origin, ("ElementSpacing", "TransformMatrix"))
        if min(channel_mm, row_mm) > 0 and any(key in self.header for key in _SPACINGS):
            found["geometry.channel_mm"] = Fact(channel_mm, spacing)
            if row_mm != channel_mm:
                found["geometry.row_mm"] = Fact(row_mm, spacing)
        if not self.is_upright:
            return Facts(found, (f"{matrix} turns the frames, which is not applied.",))
        for name, sign in zip(("channels", "rows"), np.diag(self.turn), strict=False):
            if sign < 0:
                found[f"data.flip_{name}"] = Fact(True, matrix)
        return Facts(found)

    def _is_true(self, *keys: str) -> bool:
        return any(self.header.text(key, "")[:1].upper() in ("T", "1") for key in keys)

    def stack(self) -> Stack:
        """Return the frames. Deflated ones are unpacked whole, when the first is read."""
        header, shape = self.header, (1, *self.size[::-1])[-3:]
        kind = _TYPES.get(header.text("ElementType").upper().removeprefix("MET_"))
        is_text = "BinaryData" in header and not self._is_true("BinaryData")
        if not kind or is_text or header.count("ElementNumberOfChannels", 1) > 1:
            raise InputError(f"{header.path} must hold one binary number a pixel. Save it so.")
        is_big = self._is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
        dtype = np.dtype(kind).newbyteorder(">" if is_big else "<")
        needed, size = math.prod(shape) * dtype.itemsize, self.data.stat().st_size
        if not self._is_true("CompressedData"):
            offset = max(size - needed, 0) if self.offset_bytes < 0 else self.offset_bytes
            return stack_of(header.path, MappedArray(self.data, shape, dtype, offset))
        if needed > _MOST_DEFLATED * size:
            raise InputError(f"{self.data} is too short for {shape} pixels. Copy it again.")

        @cache
        def whole() -> Array:
            packed = memoryview(self.data.read_bytes())[max(self.offset_bytes, 0) :]
            return np.frombuffer(zlib.decompressobj(47).decompress(packed, needed), dtype)

        def load(start: int, stop: int) -> Array:
            return whole().reshape(shape)[start:stop]

        return Stack(str(header.path), (shape[0], shape[1], shape[2]), dtype, load)


def open_metaimage(path: Path) -> Stack:
    """Return the frames of a MetaImage."""
    with reading(path, "a MetaImage"):
        image = MetaImage.open(path)
        return replace(image.stack(), facts=image.facts)
