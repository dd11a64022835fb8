"""HDF5: datasets, and where a scan lies in a NeXus file."""

import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.formats.folders import Role, head_of
from sinoflow.pipeline.formats.hdf5_links import check_sources
from sinoflow.pipeline.formats.limits import MAX_FRAMES, check_size, reading
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import h5py

EXCHANGE: dict[Role, str] = {
    "counts": "/exchange/data",
    "flat": "/exchange/data_white",
    "dark": "/exchange/data_dark",
}
IMAGE_KEYS: dict[Role, int] = {"counts": 0, "flat": 1, "dark": 2}
SUFFIXES = ".h5", ".hdf5", ".hdf", ".nxs", ".nx"
_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_hdf5(file: Path) -> bool:
    """Return whether a file is HDF5, by its signature."""
    head = head_of(file)
    if _MAGIC in (head[:8], head[512:]):
        return True
    if file.suffix.lower() not in SUFFIXES:
        return False
    import h5py

    return bool(h5py.is_hdf5(file))  # it also looks behind a longer block of the user's


def open_file(path: Path) -> "h5py.File":
    """Open an HDF5 file for reading, or raise InputError."""
    import h5py

    with reading(path, "HDF5"):
        return h5py.File(path, "r")


def datasets(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """Return every dataset that can be reached, under each of its names, past broken links."""
    return dict(_walk(file, "", ()))


def _walk(
    group: "h5py.Group", name: str, above: tuple[object, ...]
) -> Iterator[tuple[str, "h5py.Dataset"]]:
    for key in group:
        try:
            item = group[key]
        except (KeyError, OSError, RuntimeError):
            continue
        if hasattr(item, "shape"):
            yield f"{name}/{key}", item
        elif hasattr(item, "keys") and item not in above and len(above) < 16:
            yield from _walk(item, f"{name}/{key}", (*above, group))


def dataset(file: "h5py.File", inner: str) -> "h5py.Dataset":
    """Return one dataset after checking that it has its values. HDF5 reads missing ones as 0."""
    name = f"{file.filename}:{inner}"
    found = file.get(inner)
    if not hasattr(found, "shape"):
        link = file.get(inner, getlink=True)
        if hasattr(link, "filename"):
            raise InputError(f"{name} links to {link.filename}, which is missing. Copy it too.")
        known = list(datasets(file))[:200]
        raise InputError(f"{name} is not a dataset. {suggestion(inner, known)}")
    if found.is_virtual or found.external:
        check_sources(Path(file.filename), inner)
    if found.size and not (found.is_virtual or found.external or found.id.get_storage_size()):
        raise InputError(f"{name} claims {found.shape} but was never written. Export it again.")
    if found.chunks and not found.is_virtual:
        needed = math.prod(-(-n // c) for n, c in zip(found.shape, found.chunks, strict=True))
        if (written := found.id.get_num_chunks()) < needed:
            raise InputError(
                f"{name} has only {written:,} of its {needed:,} chunks: the scan stopped early or "
                "lost frames. Save the part that was measured."
            )
    if not all(_has_filter(code) for code in _filters(found)):
        raise InputError(f"{name} uses an unknown compression. Save it again with gzip.")
    return found


def _filters(found: "h5py.Dataset") -> list[int]:
    plist = found.id.get_create_plist()
    return [plist.get_filter(index)[0] for index in range(plist.get_nfilters())]


def _has_filter(code: int) -> bool:
    from h5py import h5z

    if not h5z.filter_avail(code):
        import hdf5plugin  # noqa: F401  (registers the Blosc, LZ4 and bitshuffle of fast detectors)
    return bool(h5z.filter_avail(code))


def text_of(value: ArrayLike) -> str:
    """Return an attribute or a scalar as text, however the writer stored it."""
    item = np.ravel(value)[0] if np.size(value) else ""
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def unit_of(item: "h5py.Dataset") -> str:
    """Return a dataset's unit, or no text. NeXus calls it `units`, and older ESRF files `unit`."""
    return next((text_of(v) for k, v in item.attrs.items() if k.lower() in ("units", "unit")), "")


def number_in(item: "h5py.Dataset | None") -> float | None:
    """Return a dataset's one finite number, which it may repeat for each frame, or else None."""
    size = getattr(item, "size", None) or 0
    if item is None or not 0 < size <= MAX_FRAMES or item.dtype.kind not in "buif":
        return None
    values = np.ravel(item[()]).astype(float)
    return float(values[0]) if np.isfinite(values).all() and np.ptp(values) == 0 else None


def frames_path(file: "h5py.File", role: Role) -> str:
    """Return the inner path of the frames, in a file that was named without one."""
    if EXCHANGE["counts"] in file:
        return EXCHANGE[role]
    known = datasets(file)
    for dimensions in 3, 2:
        frames = {name: item for name, item in known.items() if item.ndim == dimensions}
        keyed = {n: item for n, item in frames.items() if _beside(n, "image_key") in known}
        choices = keyed or frames
        if len(set(choices.values())) == 1:
            return next(iter(choices))
        if choices:
            raise InputError(
                f"{file.filename} holds several arrays: {', '.join(list(choices)[:8])}. "
                f'Name one, as in "{Path(file.filename).name}:{next(iter(choices))}".'
            )
    raise InputError(f"{file.filename} holds no array of frames. Are its linked files beside it?")


def _beside(inner: str, name: str) -> str:
    return posixpath.join(posixpath.dirname(inner), name)


def image_key(file: "h5py.File", inner: str) -> Array | None:
    """Return the NeXus role of each entry of a dataset that has one entry for each frame."""
    found = file[inner]
    known = datasets(file)
    keys = {
        name: item
        for name, item in known.items()
        if name.endswith("/image_key") and item.shape == found.shape[:1]
    }
    own = [name for name in keys if known.get(_beside(name, "data")) == found]
    with_frames = [name for name in keys if _beside(name, "data") in known]
    for name in own or with_frames or keys:
        check_size(f"{file.filename}:{name}", keys[name].shape, MAX_FRAMES, "frames")
        # Alignment frames have key 0 too, and only the control key (−1) tells them apart.
        return np.asarray(known.get(f"{name}_control", keys[name]))
    return None
