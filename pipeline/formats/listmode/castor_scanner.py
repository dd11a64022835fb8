"""CASToR's scanners: nested blocks in a .geom file, or an .hscan header with a .lut file."""

from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.headers import Header, read_header
from sinoflow.pipeline.formats.limits import MAX_CRYSTALS, check_size
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable, numbered, pitches_mm
from sinoflow.pipeline.grid import Array

SUFFIXES = (".geom", ".hscan")
_DEPTH = "crystals size depth"


def read_scanner(path: Path) -> tuple[CrystalTable, Array]:
    """Return the crystals, and the number in that table of each of CASToR's identifiers."""
    header = read_header(path)
    total = header.count("number of elements", most=MAX_CRYSTALS)
    layers = [_layer(header, k) for k in range(header.count("number of layers", 1, most=16))]
    if path.suffix.lower() == ".geom":
        parts = [_geom_positions_mm(header, layer, total) for layer in layers]
        positions_mm, counts = np.concatenate(parts), [len(part) for part in parts]
    else:
        positions_mm = _lut_positions_mm(path.with_suffix(".lut"), total)
        counts = [layer.count("number of crystals in layer", total) for layer in layers]
    if sum(counts) != total or not np.isfinite(positions_mm).all():
        raise InputError(f"{path}: its layers do not give {total:,} valid positions. Check them.")
    size_mm = None
    if _DEPTH in header:  # or else scanner.crystal_mm gives the size
        parts = np.split(positions_mm, np.cumsum(counts)[:-1])
        size_mm = np.repeat(list(map(_size_mm, layers, parts)), counts, axis=0)
    layer_of = np.repeat(np.arange(len(layers), dtype=np.int32), counts)
    return numbered(positions_mm, size_mm, np.zeros(total, np.int32), layer_of)


def _layer(header: Header, index: int) -> Header:
    """Return the header of one layer. Each entry lists one value for each layer."""
    values = {key: text.split(",") for key, text in header.entries.items()}
    return Header(header.path, {k: v[min(index, len(v) - 1)].strip() for k, v in values.items()})


def _size_mm(layer: Header, positions_mm: Array | None = None) -> list[float]:
    """Return a layer's crystals' size. An .hscan need not give the sides that its table shows."""
    across = "transaxial" if "crystals size transaxial" in layer else "trans"
    keys = [f"crystals size {name}" for name in (across, "axial")]
    if positions_mm is None or all(layer.number(key, 0) for key in keys):
        return [layer.positive(key) for key in (*keys, _DEPTH)]
    pitches = zip(keys, pitches_mm(positions_mm), strict=True)
    return [*(abs(layer.number(key, 0)) or pitch for key, pitch in pitches), layer.positive(_DEPTH)]


def _lut_positions_mm(path: Path, total: int) -> Array:
    types = {24 * total: "<f4", 48 * total: "<f8"}  # as CASToR was compiled
    if not path.is_file() or path.stat().st_size not in types:
        raise InputError(f"{path} must hold 6 reals for each of {total:,} crystals. Copy it too.")
    return np.fromfile(path, types[path.stat().st_size]).reshape(total, 6)[:, :3].astype(float)


def _offsets_mm(layer: Header, direction: str, size_mm: float, total: int) -> Array:
    """Return the crystals' centres across a sector or along z. Each level repeats the one below."""
    centres_mm = np.zeros(1)
    for level in ("crystal", "submodule", "module", "rsector")[: 4 if direction == "axial" else 3]:
        count = layer.count(f"number of {level}s {direction}", 1)
        check_size(layer.path, (count, len(centres_mm)), total, "crystals, its number of elements")
        pitch_mm = size_mm + layer.number(f"{level} gap {direction}", 0)
        steps_mm = (np.arange(count) - (count - 1) / 2) * pitch_mm
        centres_mm = np.add.outer(steps_mm, centres_mm).ravel()
        size_mm += (count - 1) * pitch_mm
    return centres_mm


def _geom_positions_mm(header: Header, layer: Header, total: int) -> Array:
    """Return positions by ring, sector and place. Sectors start on +y, by default clockwise."""
    width_mm, height_mm, depth_mm = _size_mm(layer)
    across_mm = _offsets_mm(layer, "transaxial", width_mm, total)
    z_mm = _offsets_mm(layer, "axial", height_mm, total)
    sectors = layer.count("number of rsectors")
    shape = len(z_mm), sectors, len(across_mm)
    check_size(layer.path, shape, total, "crystals, its number of elements")
    step_deg = layer.number("rsectors angular span", 360) / sectors
    turn = np.radians(layer.number("rsectors first angle", 0) + np.arange(sectors) * step_deg)
    sense = -1 if layer.text("rotation direction", "CW").upper() == "CCW" else 1
    radius_mm = layer.positive("scanner radius") + depth_mm / 2
    cos, sin = np.cos(turn)[:, None], np.sin(turn)[:, None]
    shifts_mm = np.zeros(1)
    if layer.number("rsectors nbZShift", 0):
        shifts_mm = np.array(header.text("rsectors ZShift").split(","), float)
    axes_mm = (
        sense * (across_mm * cos + radius_mm * sin),
        radius_mm * cos - across_mm * sin,
        z_mm[:, None, None] + np.resize(shifts_mm, (sectors, 1)),
    )
    return np.stack([np.broadcast_to(axis, shape).ravel() for axis in axes_mm], axis=1)
