"""Zeiss Xradia .txrm files: an OLE container with a stream for each frame and each setting.

The format has no public description. The streams are those that dxchange, CIL and mbirjax read.
"""

import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import Role, head_of
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.formats.limits import MAX_FRAMES, check_size, reading
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    from olefile import OleFileIO

_MAGIC = bytes.fromhex("d0cf11e0a1b11ae1")
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_FRAMES_A_FOLDER = 100


def is_txrm(path: Path) -> bool:
    """Return whether a file is a Zeiss scan, or a single frame such as a reference (.xrm)."""
    return path.suffix.lower() in (".txrm", ".xrm", ".txm")


@dataclass(frozen=True)
class Txrm:
    """An open file. Its streams are named in any letter case."""

    path: Path
    container: "OleFileIO"
    lock: threading.Lock = field(default_factory=threading.Lock)  # the streams share one position

    @classmethod
    def open(cls, path: Path) -> "Txrm":
        """Open a file of projections, or raise InputError."""
        import olefile

        if head_of(path, 8) != _MAGIC:
            raise InputError(f"{path} does not start as a Zeiss file does. Copy it again.")
        with reading(path, "a Zeiss scan"):
            file = cls(path, olefile.OleFileIO(str(path)))
            if path.suffix.lower() == ".txm":
                raise InputError(f"{path} is a reconstructed volume. Name the scan's .txrm file.")
            check_size(path, [file.count], MAX_FRAMES, "frames")
            return file

    def __contains__(self, name: str) -> bool:
        return bool(self.container.exists(name))

    def numbers(self, name: str, dtype: str = "<f4", count: int = 1) -> Array:
        """Return the first `count` numbers of a stream."""
        needed = count * np.dtype(dtype).itemsize
        size = self.container.get_size(name) if name in self else 0
        if not needed <= size <= self.path.stat().st_size:
            raise InputError(f"{self.path} lacks {name}, or a part of it. Copy the file again.")
        with self.lock:
            return np.frombuffer(self.container.openstream(name).read(), dtype, count)

    def per_view(self, name: str) -> Array:
        """Return a setting that has a finite number for each frame."""
        values = self.numbers(name, count=self.count).astype(float)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.path}: {name} holds values that are no numbers. Copy it again."
            )
        return values

    def texts(self, name: str) -> list[str]:
        """Return the texts of a stream, each of which ends in a zero, or none if it is missing."""
        data = self.numbers(name, "u1", self.container.get_size(name)) if name in self else b""
        return [text for text in bytes(data).decode("latin-1").split("\0") if text]

    @property
    def count(self) -> int:
        """The number of frames. A scan that was stopped has fewer than were planned."""
        names = "ImageInfo/NoOfImages", "ImageInfo/ImagesTaken"
        planned, *taken = (
            int(self.numbers(n, "<u4")[0]) for n in names if n in self or n == names[0]
        )
        return min([planned, *filter(None, taken)])

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The rows and the channels of a frame."""
        rows, channels = (
            self.numbers(f"ImageInfo/Image{n}", "<u4")[0] for n in ("Height", "Width")
        )
        return int(rows), int(channels)

    @property
    def references(self) -> list[str]:
        """The streams of the flat fields."""
        streams = ("/".join(parts) for parts in self.container.listdir() if len(parts) == 2)
        names = [name for name in streams if name.lower().rstrip("0123456789").endswith("/image")]
        several = [name for name in names if name.lower().startswith("multireferencedata/")]
        return several or [name for name in names if name.lower().startswith("referencedata/")]

    def stack(self, names: list[str], folder: str) -> Stack:
        """Return these streams as frames, whose type is stated in the folder."""
        code = int(self.numbers(f"{folder}/DataType", "<u4")[0])
        if code not in _TYPES:
            raise InputError(f"{self.path} has pixels of the unknown type {code}. Export TIFF.")
        rows, channels = self.frame_shape

        def load(start: int, stop: int) -> Array:
            return np.stack(
                [self.numbers(n, _TYPES[code], rows * channels) for n in names[start:stop]]
            )

        stack = Stack(str(self.path), (len(names), rows, channels), np.dtype(_TYPES[code]), load)
        stack.read(len(names) - 1, len(names))  # a file that lacks its end is refused at once
        return stack

    def flats(self) -> Stack | None:
        """Return the flat fields, if the file has any."""
        names = self.references
        return self.stack(names, names[0].partition("/")[0]) if names else None

    def shifts(self) -> Array:
        """Return the (view, 2) rows and channels by which the maker's software moves each frame."""
        names = (f"Alignment/{axis}-Shifts" for axis in "YX")
        return np.stack([self.per_view(n) if n in self else np.zeros(self.count) for n in names], 1)


def open_txrm(path: Path, role: Role) -> Stack:
    """Return a file's projections or its flat fields. A file with no flats inside is one itself."""
    file = Txrm.open(path)
    with reading(path, "a Zeiss scan"):
        flats = file.flats()
        if role == "flat" and flats:
            return flats
        if role != "counts" and path.suffix.lower() == ".txrm":
            raise InputError(f"{path} holds no {role} field. Name another file, or give a number.")
        if file.count * min(file.frame_shape) > path.stat().st_size:
            raise InputError(f"{path} is too short for {file.count:,} frames. Copy it again.")
        names = [f"ImageData{n // _FRAMES_A_FOLDER + 1}/Image{n + 1}" for n in range(file.count)]
        views, shifts = file.stack(names, "ImageInfo"), file.shifts()
        return _aligned(views, flats, shifts) if shifts.any() else views


def _aligned(views: Stack, flats: Stack | None, shifts: Array) -> Stack:
    """Return the views moved back by the stage's drift and dither, under the unmoved flat.

    The detector's pattern does not move with the sample, so it is the transmission that is moved.
    What comes in from outside the detector repeats its edge.
    """
    from scipy import ndimage

    flat = np.ones(views.shape[1:], np.float32)
    if flats:
        flat = flats.read(0, flats.shape[0]).mean(axis=0, dtype=np.float32)
    divisor = np.where(flat > 0, flat, np.float32(np.inf))

    def load(start: int, stop: int) -> Array:
        pairs = zip(views.read(start, stop), shifts[start:stop], strict=True)
        moved = [ndimage.shift(view / divisor, by, order=1, mode="nearest") for view, by in pairs]
        return np.stack(moved) * flat

    return Stack(views.name, views.shape, np.dtype(np.float32), load)
