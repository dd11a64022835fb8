"""This module packs images into the section of a page that the viewer shows."""

import base64
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TypedDict

import numpy as np

from sinoflow.pipeline.formats.volume import Voxels, resampled
from sinoflow.pipeline.grid import Array, Grid, are_alike
from sinoflow.pipeline.report.figures import thumbnail_base64, window_top
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.report.viewer.pieces import Piece, pieces_of, read_pieces, voxels_in

MOST_LETTERS = 21_500_000  # of all packed values; with the scripts and plots a page is under 25 MB
MOST_VALUES = 16_000_000  # of two images or more, so that a phone has the memory for them
# The leading bytes of a float32 that are kept. Three hold a value to 1 part in 65,000.
IMAGE_BYTES, MAP_BYTES, MARK_BYTES = 3, 2, 1
MARKED = 2.0  # for a marked voxel, as one byte cannot hold 1.0


class Packed(TypedDict):
    """An image's name, the bytes that are kept of each value, and each piece as text."""

    name: str
    bytes: int
    pieces: list[str]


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
    series: tuple[str, Sequence[float]] | None = (
        None  # if they are frames: an axis, and their places
    )

    @classmethod
    def comparing(
        cls, images: Mapping[str, tuple[Voxels, Grid, str]], water_per_mm: float | None
    ) -> "Viewer":
        """Return the viewer of several results, each given with its grid and its unit.

        All go onto the finest grid, since larger voxels would average their noise away.
        """
        _, grid, unit = min(images.values(), key=lambda own: own[1].voxel_mm3)
        named = {}
        for name, (image, own, own_unit) in images.items():
            if not are_alike(own, grid):
                name, image = f"{name}, resampled", resampled(image, own, grid)
            named[name + f", in {own_unit}" * (own_unit != unit)] = image
        return cls(named, grid, unit, water_per_mm, side_by_side=True, measuring=True)

    def section(self, title: str, text: str = "") -> Section:
        """Return the viewer as a section, with a still picture for where no script runs."""
        grid, room = self.grid, self.page_share * MOST_LETTERS
        home = [int(at) for at in self.home or np.floor_divide(grid.size, 2)]
        planes = [image[home[2] : home[2] + 1][0] for image in self.images.values()]
        # These slices tell how well the images deflate. If they mislead, fewer voxels are kept.
        letters = (
            _letters([_packed("", [np.array(own, np.float32) for own in planes], IMAGE_BYTES)])
            / planes[0].size
        )
        most_voxels = min(0.9 * room / letters, self.page_share * MOST_VALUES / max(len(planes), 2))
        while True:
            pieces = pieces_of(grid, home, int(most_voxels))
            images, levels = self._images(pieces)
            layers = self._layers([piece.grid_in(grid) for piece in pieces])
            if (letters := _letters([*images, *layers.values()])) <= room:
                break
            most_voxels = 0.95 * voxels_in(pieces) * room / letters
        contents: dict[str, object] = {
            "grid": asdict(grid),
            "unit": self.unit,
            "water": self.water_per_mm if self.unit == "1/mm" else None,
            "home": home,
            "pieces": [asdict(piece) for piece in pieces],
            "images": images,
            "sideBySide": self.side_by_side,
            **levels,
            **layers,
        }
        if self.series:
            contents["series"] = dict(zip(("label", "places"), self.series, strict=True))
        if self.measuring:
            from sinoflow.pipeline.report.viewer.spots import spots_in

            finest = pieces[1] if len(pieces) > 1 else pieces[0]
            within = np.ix_(finest.indices(1), finest.indices(0))
            mean = np.mean([plane[within] for plane in planes], axis=0)
            contents |= spots_in(mean, finest.grid_in(grid), levels["typical"])
        text = f"{text} {_about_reduction(grid, pieces)}".strip()
        picture = thumbnail_base64(
            np.mean(planes, axis=0) if self.series else planes[0], 600, grid.voxel_mm[:2]
        )
        return Section(title, text, picture, viewer=contents)

    def _images(self, pieces: list[Piece]) -> tuple[list[Packed], dict[str, float]]:
        """Return the packed images, and the levels of the first, or of a series' brightest."""
        images, levels = [], list[dict[str, float]]()
        for name, image in self.images.items():
            values = read_pieces(image, pieces)
            levels += [_levels(values[0])] if self.series or not levels else []
            images.append(_packed(name, values, IMAGE_BYTES))
            del values  # before the next image is read
        return images, max(levels, key=lambda own: own["typical"])

    def _layers(self, grids: list[Grid]) -> dict[str, Packed]:
        layers = {}
        if self.map:
            layers["map"] = _packed(
                self.map.name,
                [np.array(self.map.on(grid), np.float32) for grid in grids],
                MAP_BYTES,
            )
        if self.marks:
            masks = [np.broadcast_to(self.marks.on(grid), grid.shape) for grid in grids]
            if any(mask.any() for mask in masks):
                values = [np.float32(MARKED) * mask for mask in masks]
                layers["marks"] = _packed(self.marks.name, values, MARK_BYTES)
        return layers


def _levels(values: Array) -> dict[str, float]:
    """Return the top of the usual window, the object's typical value, and the largest."""
    sample = np.nan_to_num(values.reshape(-1)[:: values.size // 500_009 + 1])
    top = window_top(sample)
    bright = sample[sample > top / 5]
    typical = float(np.median(bright)) if bright.size else top
    return {"top": top, "typical": typical, "largest": float(np.nanmax(values, initial=typical))}


def _packed(name: str, pieces: Sequence[Array], kept_bytes: int) -> Packed:
    """Round float32 values in place to their leading bytes, and return those deflated, in base64.

    In each piece all first bytes come first, and so on, since they deflate best that way.
    """
    texts = []
    for values in pieces:
        bits, deflater = values.reshape(-1).view(np.uint32), zlib.compressobj(1)
        bits += np.uint32(1 << (31 - 8 * kept_bytes))
        leading = bits.astype("<u4", copy=False).view(np.uint8).reshape(-1, 4).T[::-1][:kept_bytes]
        parts = [*(deflater.compress(own.tobytes()) for own in leading), deflater.flush()]
        texts.append(base64.b64encode(b"".join(parts)).decode())
    return {"name": name, "bytes": kept_bytes, "pieces": texts}


def _letters(images: Sequence[Packed]) -> int:
    return sum(len(text) for image in images for text in image["pieces"])


def _about_reduction(grid: Grid, pieces: Sequence[Piece]) -> str:
    if len(pieces) == 1:
        return ""
    steps = " × ".join(map(str, pieces[0].step))
    side = max(max(piece.count) for piece in pieces[1:])
    part = f", in a square of {side} voxels" * (side < max(grid.size))
    return (
        f"The image is reduced to fit this page: one voxel of each {steps} is kept, with its own "
        f"value. The planes that are shown first keep every voxel{part}, so judge sharpness there."
    )
