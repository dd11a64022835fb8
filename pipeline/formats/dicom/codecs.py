"""A decoding plugin for pydicom, which unpacks JPEG, JPEG-LS and JPEG 2000 with imagecodecs."""

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

if TYPE_CHECKING:
    from pydicom.pixels.decoders.base import DecodeRunner

_LABEL = "imagecodecs"
_DECODERS = {
    "jpeg8_decode": (
        uid.JPEGBaseline8Bit,
        uid.JPEGExtended12Bit,
        uid.JPEGLossless,
        uid.JPEGLosslessSV1,
    ),
    "jpegls_decode": (uid.JPEGLSLossless, uid.JPEGLSNearLossless),
    "jpeg2k_decode": (
        uid.JPEG2000Lossless,
        uid.JPEG2000,
        uid.HTJ2KLossless,
        uid.HTJ2KLosslessRPCL,
        uid.HTJ2K,
    ),
}
_FUNCTIONS = {syntax: name for name, syntaxes in _DECODERS.items() for syntax in syntaxes}
#: Pydicom asks a plugin for this, and for `is_available`.
DECODER_DEPENDENCIES = dict.fromkeys(_FUNCTIONS, (_LABEL,))


def is_available(syntax: str) -> bool:
    """Return whether a transfer syntax can be decoded."""
    return syntax in _FUNCTIONS


def decode(packed: bytes, runner: "DecodeRunner") -> bytes:
    """Return one frame's stored values, each as wide as the header says. Pydicom restores signs."""
    pixels = getattr(imagecodecs, _FUNCTIONS[runner.transfer_syntax])(packed)
    return bytes(pixels.astype(f"<{pixels.dtype.kind}{runner.bits_allocated // 8}").tobytes())


@cache
def plugin_for(syntax: uid.UID) -> str:
    """Return the name of the plugin that pydicom is to use, or no name to leave it the choice."""
    if not is_available(syntax):
        return ""
    with suppress(ValueError):  # another thread has added it
        get_decoder(syntax).add_plugin(_LABEL, (__name__, "decode"))
    return _LABEL
