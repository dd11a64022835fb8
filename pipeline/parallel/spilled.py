"""A block that waits in a file of its bare values, which is removed when the block is dropped.

Such a file is also a zarr chunk but for its checksum, so a checkpoint takes it without a copy.
"""

import math
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit import halves
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.parallel.cores import spread_range

PIECE = 1 << 18  # values that are converted at a time, while they are in the cache


@dataclass(eq=False)
class Spilled:
    """The file of an array. With an `exponent` it holds float32 values as `jit.halves` has them."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype  # in the file
    exponent: int | None = None
    is_read_once: bool = False  # if true, its file may be written over once it is read

    def __post_init__(self) -> None:
        weakref.finalize(self, self.path.unlink, missing_ok=True)

    @classmethod
    def of(cls, array: Array, path: Path, is_roundable: bool) -> "Spilled":
        """Write an array into a new file, or over one of the size that `size_of` gives."""
        flat, is_rounded = np.ascontiguousarray(array).reshape(-1), _rounds(array, is_roundable)
        exponent = halves.exponent_of(flat) if is_rounded else None
        spilled = cls(
            path, array.shape, np.dtype(np.uint16) if is_rounded else array.dtype, exponent
        )
        with path.open("r+b" if path.exists() else "xb") as file:
            if exponent is None:
                file.write(flat.data)
                return spilled
            for start in range(0, len(flat), PIECE):
                file.write(halves.packed(flat[start : start + PIECE], exponent).data)
        return spilled

    @staticmethod
    def size_of(array: Array, is_roundable: bool) -> int:
        """Return the bytes that an array takes in its file."""
        return array.nbytes // 2 if _rounds(array, is_roundable) else array.nbytes

    @property
    def nbytes(self) -> int:
        """The size of the values in the file."""
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> Array:
        """Return the array."""
        array = empty(self.shape, self.dtype if self.exponent is None else np.float32)
        spread_range(self._read_pieces, -(-array.size // PIECE), array.reshape(-1))
        return array

    def _read_pieces(self, first: int, stop: int, flat: Array) -> None:
        codes = np.empty(PIECE, np.uint16)
        with self.path.open("rb") as file:
            file.seek(first * PIECE * self.dtype.itemsize)
            for piece in (flat[n * PIECE : (n + 1) * PIECE] for n in range(first, stop)):
                target = piece if self.exponent is None else codes[: len(piece)]
                if file.readinto(target.data) != target.nbytes:
                    raise SinoflowError(f"{self.path} was cut short while in use. Run again.")
                if self.exponent is not None:
                    halves.unpack(target, self.exponent, piece)


def _rounds(array: Array, is_roundable: bool) -> bool:
    return is_roundable and array.dtype == np.float32
