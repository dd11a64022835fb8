"""Float32 values in 16 bits: as IEEE's half precision, but scaled to each array's largest value.

A value keeps its sign and 11 binary digits. One under a billionth of the largest becomes 0.
NumPy's own float16 would need a pass to scale the values, and converts them more slowly.
"""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.compiling import bare_kernel

_DROPPED = 13  # of float32's 23 bits of mantissa
_MAGNITUDE, _ROUNDING = 0x7FFF_FFFF, 1 << (_DROPPED - 1)


def exponent_of(values: Array) -> int:
    """Return the exponent of the largest of some flat float32 values, once it is rounded."""
    return (int(_largest(values.view(np.int32))) + _ROUNDING) >> 23


def packed(values: Array, exponent: int) -> Array:
    """Return the uint16 codes of flat float32 values, none of which has a larger exponent."""
    codes = np.empty(len(values), np.uint16)
    _pack(values.view(np.int32), _bias(exponent), codes)
    return codes


def unpack(codes: Array, exponent: int, values: Array) -> None:
    """Write the values of flat codes into a float32 array of the same length."""
    assert codes.shape == values.shape and values.dtype == np.float32
    _unpack(codes, _bias(exponent), values.view(np.int32))


def _bias(exponent: int) -> np.int32:
    return np.int32(max(exponent - 31, 0) << 10)


@bare_kernel
def _largest(bits: Array) -> int:
    largest = np.int32(0)
    for n in range(len(bits)):
        largest = max(largest, np.int32(bits[n] & _MAGNITUDE))
    return int(largest)


@bare_kernel
def _pack(bits: Array, bias: np.int32, codes: Array) -> None:
    for n in range(len(bits)):
        rounded = np.uint32((bits[n] & _MAGNITUDE) + _ROUNDING) >> _DROPPED
        codes[n] = max(np.int32(np.int32(rounded) - bias), np.int32(0)) | (bits[n] >> 16 & 0x8000)


@bare_kernel
def _unpack(codes: Array, bias: np.int32, bits: Array) -> None:
    for n in range(len(bits)):
        code = np.int32(codes[n] & 0x7FFF)
        magnitude = np.int32((code + bias) << _DROPPED) if code else np.int32(0)
        bits[n] = magnitude | np.int32((codes[n] & 0x8000) << 16)
