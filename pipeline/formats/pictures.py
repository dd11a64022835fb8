"""TIFF and PNG files as stacks of frames."""

import struct
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.arrays import MappedArray
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.frames import Stack, stack_of
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    from tifffile import TiffFile


def open_picture(path: Path) -> Stack:
    """Return the frames of one TIFF or PNG file as a stack."""
    if head_of(path, 4) == b"\x89PNG":
        with reading(path, "PNG"):
            return _open_png(path)
    with reading(path, "TIFF or PNG"):
        return _open_tiff(path)


def _open_png(path: Path) -> Stack:
    from imagecodecs import png_decode

    with path.open("rb") as stream:
        width, height, bits = struct.unpack(">IIB", stream.read(25)[16:])
        stream.seek(max(path.stat().st_size - 4096, 0))
        if b"IEND" not in stream.read():
            raise InputError(f"{path} is cut short. Copy it again.")

    def load(*_: int) -> Array:
        pixels = png_decode(path.read_bytes())
        return _grey(path, pixels) if pixels.ndim == 3 else pixels

    return Stack(str(path), (1, height, width), np.dtype("u2" if bits > 8 else "u1"), load)


def _grey(path: Path, pixels: Array) -> Array:
    """Return grey values that were saved as colour. The last axis holds the colours."""
    if pixels.shape[-1] > 2 and (pixels[..., :3] != pixels[..., :1]).any():
        raise InputError(f"{path} is in colour. Export the detector's grey values.")
    return pixels[..., 0]


def _open_tiff(path: Path) -> Stack:
    from tifffile import TiffFile

    with TiffFile(path) as tiff:
        first: Any = tiff.pages.first
        claimed = (tiff.imagej_metadata or {}).get("images", 1)
        if claimed > 1 and first.is_final and len(tiff.pages) == 1:  # ImageJ's stacks over 4 GB
            dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
            shape = (claimed, *first.shape)
            return stack_of(path, MappedArray(path, shape, dtype, first.dataoffsets[0]))
        pages: list[Any] = [page for page in tiff.pages if not page.is_reduced]  # type: ignore
        _check_pages(path, tiff, pages)
    planes = first.shaped[0] * first.shaped[1]  # a stack of three or four may be saved as planes
    numbers = [page.index for page in pages]

    def load(start: int, stop: int) -> Array:
        with TiffFile(path) as tiff:
            wanted = numbers[start // planes : -(-stop // planes)]
            pixels = tiff.asarray(key=wanted, maxworkers=1).reshape(-1, *first.shaped[2:])
        return _grey(path, pixels)[start % planes :][: stop - start]

    return Stack(str(path), (len(pages) * planes, *first.shaped[2:4]), first.dtype, load)


def _check_pages(path: Path, tiff: "TiffFile", pages: list[Any]) -> None:
    first = pages[0]
    if first.dtype is None or first.dtype.kind not in "buif":
        raise InputError(f"{path} does not hold real numbers. Export the detector's grey values.")
    if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
        raise InputError(f"{path} has pages of several sizes or types. Save one scan in a file.")
    size = tiff.filehandle.size
    ends = (a + b for p in pages for a, b in zip(p.dataoffsets, p.databytecounts, strict=True))
    # The library stops quietly at a page that lies past the end; a whole file ends its list with 0.
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    more = tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)
    if max(ends) > size or (first.compression == 1 and first.nbytes > 8 * size) or more:
        raise InputError(f"{path} is cut short or its header is damaged. Copy it again.")
