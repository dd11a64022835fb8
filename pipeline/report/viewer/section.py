"""This module packs images into the section of a page that the viewer shows."""

import base64
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from sinoflow.pipeline.formats.volume import Voxels
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.report.figures import thumbnail_base64, window
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.report.viewer.pieces import Piece, pieces_of, read_pieces

# Of all values in a page. In base64, with the scripts and the plots, that stays under 25 MB.
MOST_BYTES = 15_900_000
# The leading bytes of a float32 that are kept. Three hold a value to 1 part in 65,000.
IMAGE_BYTES, MAP_BYTES, MARK_BYTES = 3, 2, 1
MARKED = 2.0  # a float32 that one byte holds


@dataclass(frozen=True)
class Layer:
    """What lies under or over the images. `on` gives its (z, y, x) values on any grid."""

    name: str
    on: Callable[[Grid], Array]


@dataclass(frozen=True)
class Viewer:
    """Images on one grid and in one unit, by name, and how they are first shown."""

    images: Mapping[str, Voxels]
    grid: Grid
    unit: str
    water_per_mm: float | None = None  # for HU, if the unit is 1/mm
    home: Sequence[int] | None = None  # the voxel (x, y, z) that the first planes pass through
    map: Layer | None = None  # an attenuation map in 1/mm, under the images
    marks: Layer | None = None  # a mask of voxels that are tinted
    side_by_side: bool = False  # whether it opens with all images, and not the first in 3 planes
    measuring: bool = False  # whether it opens with a region and a line, for noise and sharpness
    page_share: float = 1.0  # of the page's room

    def section(self, title: str, text: str = "") -> Section:
        """Return the viewer as a section, with a still picture for where no script runs."""
        grid, images = self.grid, list[dict[str, object]]()
        home = [int(at) for at in self.home or np.floor_divide(grid.size, 2)]
        voxel_bytes = IMAGE_BYTES * len(self.images)
        voxel_bytes += MAP_BYTES * bool(self.map) + MARK_BYTES * bool(self.marks)
        pieces = pieces_of(grid, home, int(self.page_share * MOST_BYTES) // voxel_bytes)
        planes, (overview, *details) = [], pieces
        for name, image in self.images.items():
            values = read_pieces(image, pieces)
            if not images:
                still = values[0][(home[2] - overview.start[2]) // overview.step[2]].copy()
                levels = _levels(values[0])
            planes.append(values[1][0] if details else values[0][home[2]].copy())
            images.append(_packed(name, values, IMAGE_BYTES))
        contents = {
            "grid": asdict(grid),
            "unit": self.unit,
            "water": self.water_per_mm if self.unit == "1/mm" else None,
            "home": home,
            "pieces": [asdict(piece) for piece in pieces],
            "images": images,
            "sideBySide": self.side_by_side,
            **levels,
            **self._layers([piece.grid_in(grid) for piece in pieces]),
        }
        if self.measuring:
            from sinoflow.pipeline.report.viewer.spots import spots_in

            plane_grid = details[0].grid_in(grid) if details else grid
            contents |= spots_in(np.mean(planes, axis=0), plane_grid, levels["level"])
        text = f"{text} {_about_reduction(grid, pieces)}".strip()
        picture = thumbnail_base64(still, 400, grid.voxel_mm[:2])
        return Section(title, text, picture, viewer=contents)

    def _layers(self, grids: list[Grid]) -> dict[str, object]:
        layers: dict[str, object] = {}
        if self.map:
            layers["map"] = _packed(self.map.name, list(map(self.map.on, grids)), MAP_BYTES)
        if self.marks:
            masks = [np.broadcast_to(self.marks.on(grid), grid.shape) for grid in grids]
            if any(mask.any() for mask in masks):
                values = [np.float32(MARKED) * mask for mask in masks]
                layers["marks"] = _packed(self.marks.name, values, MARK_BYTES)
        return layers


def _levels(values: Array) -> dict[str, float]:
    """Return the top of the usual window, the object's typical value, and the largest."""
    sample = np.nan_to_num(values.reshape(-1)[:: values.size // 500_009 + 1])
    top = window(sample)[1]
    bright = sample[sample > top / 5]
    level = float(np.median(bright)) if bright.size else top
    return {"top": top, "level": level, "largest": max(float(np.nan_to_num(values).max()), level)}


def _packed(name: str, pieces: Sequence[Array], kept_bytes: int) -> dict[str, object]:
    """Return float32 values, rounded to their leading bytes, deflated and in base64.

    In each piece all first bytes come first, and so on, since they deflate best that way.
    """
    texts = []
    for values in pieces:
        bits = np.array(values, np.float32).reshape(-1).view(np.uint32)
        bits += np.uint32(1 << (31 - 8 * kept_bytes))
        parts = ((bits >> 24 - 8 * n).astype(np.uint8).tobytes() for n in range(kept_bytes))
        texts.append(base64.b64encode(zlib.compress(b"".join(parts), 1)).decode())
    return {"name": name, "bytes": kept_bytes, "pieces": texts}


def _about_reduction(grid: Grid, pieces: Sequence[Piece]) -> str:
    if len(pieces) == 1:
        return ""
    steps = ", ".join(
        f"1 in {step} along {name}"
        for name, step in zip("xyz", pieces[0].step, strict=True)
        if step > 1
    )
    side = max(max(piece.count) for piece in pieces[1:])
    part = f", in a square of {side} voxels" * (side < max(grid.size))
    return (
        f"The image is reduced to fit this page: of its voxels, {steps} is kept, with its own "
        f"value. The planes that are shown first keep every voxel{part}, so judge sharpness there."
    )
