"""FBP with the corrections for water, and then for bone and metal (Joseph and Spital 1978).

Each ray is first taken to pass through the first material alone. The image of that shows where the
others are. With their projections each ray is made linear again, for the next image.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.projector.model import CtModel, DataBlock
from sinoflow.pipeline.ct.sinogram import Reader, Sinogram
from sinoflow.pipeline.ct.spectral.metal import EDGE_ERROR, LEAST_METAL, with_solid_metal
from sinoflow.pipeline.ct.spectral.model import Polychromatic
from sinoflow.pipeline.ct.spectral.parts import Parts
from sinoflow.pipeline.ct.spectral.response import Response
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.model import Space

ROUNDS, METAL_ROUNDS = 1, 3  # of correcting and FBP, after the first FBP
INTERPOLATION_ERROR = 0.2  # of a line integral, across the shadow of metal
RUN_RAYS = 1 << 22  # that are projected at a time


def corrected_fbp(
    sinogram: Sinogram,
    layout: Layout,
    space: Space,
    beam: Polychromatic,
    fbp: Callable[[Sinogram], Blocks],
    scratch: Callable[[], Path] | None = None,
) -> tuple[Blocks, float]:
    """Return the image at the model's own energy, and the passes that it took.

    On a lazy cluster the corrected rays wait in the folder that scratch() gives.
    """
    sinogram = beam.rays_of(sinogram)
    first = partial(_read_linearised, sinogram.read, beam.response)
    image, done = fbp(replace(sinogram, read=first)), 0
    used = sinogram.within(layout)
    model = CtModel(used.geometry, space, runs_of(used.geometry), layout.radius_mm)
    while True:
        parts = Parts.of(beam.basis, space, image)
        if done >= (METAL_ROUNDS if parts.metal_patches else ROUNDS * bool(len(parts.bulk_ramps))):
            return image, 0.5 + done
        if parts.metal_patches and sinogram.is_opaque and not done:
            image = with_solid_metal(beam.basis, space, image)
        blocks = _linear_blocks(used, model, beam.response, parts, image)
        if space.cluster.is_lazy:
            assert scratch
            blocks = _on_disk(blocks, scratch() / f"rays-{done}")
        places = (block for own in model.blocks for block in own)
        kept = list(zip(places, (part for own in blocks for part in own.parts), strict=True))
        rays = _KeptRays(first, layout.views, layout.rows, used.geometry.channels, kept)
        image, done = fbp(replace(sinogram, read=rays.read)), done + 1
        del kept, rays


def runs_of(geometry: Geometry) -> int:
    """Return in how many subsets the parts are projected."""
    return min(-(-math.prod(geometry.shape) // RUN_RAYS), geometry.views)


def _linear_blocks(
    sinogram: Sinogram, model: CtModel, response: Response, parts: Parts, image: Blocks
) -> Iterator[Blocks]:
    """Yield each subset's line integrals, made linear with the projections of an image's parts."""
    names = ["line_integrals"] + ["weights"] * bool(parts.metal_patches)
    for subset, own in enumerate(
        zip(*model.data(partial(sinogram.read, names), len(names)), strict=True)
    ):
        paths = parts.forward(model, image, subset)
        linear = each(_linearised, response, own[0], *paths)
        yield each(_without_starved, linear, paths[-1], own[1]) if parts.metal_patches else linear


def _on_disk(subsets: Iterator[Blocks], folder: Path) -> Iterator[Blocks]:
    """Write each block into a file of its own, and yield the paths in place of the blocks."""
    folder.mkdir()
    for subset, blocks in enumerate(subsets):
        files = Blocks(
            blocks.cluster, tuple(folder / f"{subset}-{n}.npy" for n in range(len(blocks.parts)))
        )
        blocks.cluster.wait(each(_save, blocks, files).parts)
        yield files


def _read_linearised(
    read: Reader, response: Response, names: Sequence[str], views: Array, rows: slice
) -> list[Array]:
    return [response.linearised(read(names, views, rows)[0])]


def _linearised(response: Response, measured: Array, *paths: Array) -> Array:
    return response.linearised(measured, paths)


def _without_starved(line_integrals: Array, metal: Array, weights: Array) -> Array:
    """Return the line integrals, with the noisiest of those through metal made from others.

    What such a ray meets besides the metal is interpolated across the channels (Kalender, Hebel and
    Ebersberger 1987). It keeps as much of its own value as its noise and its
    steepness allow.
    """
    edges = maximum_filter1d(abs(np.gradient(line_integrals, axis=1)), 3, axis=1)
    precision = weights / (1 + weights * (EDGE_ERROR * edges) ** 2) * INTERPOLATION_ERROR**2
    trust = np.where(metal > LEAST_METAL, precision / (1 + precision), 1)
    rest, is_sound, count = line_integrals - metal, trust > 0.5, metal.shape[1]
    channels = np.arange(count, dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(is_sound, channels, 0), axis=1)
    after = np.minimum.accumulate(np.where(is_sound, channels, count - 1)[:, ::-1], axis=1)[:, ::-1]
    low, high = (np.take_along_axis(rest, ends, 1) for ends in (before, after))
    guess = low + (high - low) * ((channels - before) / np.maximum(after - before, 1))
    return np.asarray(metal + guess + trust * (rest - guess), np.float32)


def _save(values: Array, file: Path) -> None:
    np.save(file, values)


@dataclass(frozen=True)
class _KeptRays:
    """The line integrals of some views and rows in blocks, and a reader for all others."""

    others: Reader
    views: tuple[int, int]
    rows: tuple[int, int]
    channels: int
    blocks: list[tuple[DataBlock, Array | Path]]

    def read(self, names: Sequence[str], views: Array, rows: slice) -> list[Array]:
        first, stop = rows.start - self.rows[0], rows.stop - self.rows[0]
        result = np.empty((len(views), self.channels, stop - first), np.float32)
        is_kept = np.zeros((len(views), 1, stop - first), bool)
        for block, kept in self.blocks:
            low, high = max(first, block.rows.start), min(stop, block.rows.stop)
            _, here, there = np.intersect1d(views - self.views[0], block.views, True, True)
            if low < high and len(here):
                values = np.load(kept, "r") if isinstance(kept, Path) else kept
                band = slice(low - block.rows.start, high - block.rows.start)
                result[here, :, low - first : high - first] = values[there, :, band]
                is_kept[here, :, low - first : high - first] = True
        if not is_kept.all():
            np.copyto(result, self.others(names, views, rows)[0], where=~is_kept)
        return [result]
