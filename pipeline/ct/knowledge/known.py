"""Brings the user's support, bound and first image onto the slabs, and into the problem."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from sinoflow.pipeline.ct.knowledge.images import FirstImage, Mask, named
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.spectral.model import Polychromatic
from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.formats.arrays import MappedArray
from sinoflow.pipeline.formats.image_files import ImageFile, open_image
from sinoflow.pipeline.formats.source import Source, sources_in
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.solve.elementwise import isnan, minimum, where
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.spec.ct import CtRecon, CtScan
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.spec.recon import StartWord


@dataclass(frozen=True)
class Reading:
    """What decides how the files of [recon] are read, besides their contents."""

    position: Position | None = None
    water_per_mm: float = Output().water_per_mm


def opened(
    recon: CtRecon, output: Grid, reading: Reading, arrays: Mapping[str, ImageFile] | None = None
) -> tuple[Mask | None, FirstImage | None]:
    """Return any mask and first image, checked. `arrays` stand in for files, by their key."""
    mask, first, arrays = None, None, arrays or {}
    if recon.support:
        with named("support"):
            file = arrays.get("support") or open_image(recon.support)
            mask = Mask.of(file, output, reading.position)
    if isinstance(recon.start, Source):
        with named("start"):
            file = arrays.get("start") or _open_start(recon.start)
            first = FirstImage.of(file, output, reading.position, reading.water_per_mm)
    return mask, first


def checked_reading(scan: CtScan, recon: CtRecon, output: Grid, is_settled: bool) -> Reading | None:
    """Refuse bad files of [recon] before any long work. Return how they are read, if there are any.

    A grid that is not yet settled may still grow with the offset that is found. Only the files'
    headers can be checked then.
    """
    sources = dict(sources_in(recon))
    if not sources:
        return None
    reading = Reading(scan.patient.position, scan.output.water_per_mm)
    files = {}
    for key, source in sources.items():
        with named(key):
            files[key] = (_open_start if key == "start" else open_image)(source)
    # What no file depends on stays out of the stage's key.
    if not any(file.needs_position for file in files.values()):
        reading = replace(reading, position=None)
    if "start" not in files or files["start"].unit != "HU":
        reading = Reading(reading.position)
    if is_settled:
        opened(recon, output, reading, files)
    return reading


def _open_start(source: Source) -> ImageFile:
    if source.path.name.isalpha() and not source.path.exists():
        hint = suggestion(source.path.name, get_args(StartWord))
        raise InputError(f"'{source.path.name}' is no known word, and {source} is no file. {hint}")
    return open_image(source)


@dataclass(frozen=True)
class Known:
    """What is known of the image, on a space's slabs. Values are in 1/mm, at the image's energy."""

    allowed: Blocks | None = None  # as `Problem` has it
    upper_per_mm: float = math.inf
    first: Blocks | None = None  # NaN where nothing was given
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        recon: CtRecon,
        layout: Layout,
        space: Space,
        reading: Reading,
        arrays: Mapping[str, ImageFile] | None = None,
        scratch: Callable[[], Path] | None = None,
    ) -> "Known":
        """Read what [recon] names. On a lazy cluster it waits in the folder scratch()."""
        mask, first = opened(recon, layout.output, reading, arrays)
        known = cls(upper_per_mm=_float32_below(recon.upper_per_mm or math.inf))
        folder = scratch if space.cluster.is_lazy else None
        if mask:
            pairs = zip(space.grids, layout.supports(), strict=True)
            levels = [map(partial(np.logical_and, disc), mask.on(grid)) for grid, disc in pairs]
            if mask.placed.is_flat:
                allowed = space.planes(*(next(blocks)[0] for blocks in levels))
            else:
                allowed = _slabs(space, levels, np.dtype(bool), folder, "support")
            known = replace(known, allowed=allowed, warnings=mask.warnings())
        if first and method_of(recon, "ct").solver:
            images = [first.on(grid) for grid in space.grids]
            known = replace(known, first=_slabs(space, images, np.dtype("f4"), folder, "start"))
        return known

    @property
    def constrains(self) -> bool:
        """Whether there is a support or a bound."""
        return bool(self.allowed) or self.upper_per_mm < math.inf

    def own_bound(self, beam: Polychromatic | None) -> float:
        """Return the bound at the energy that the solver works at."""
        if beam and self.upper_per_mm < math.inf:
            return float(np.interp(self.upper_per_mm, *beam.basis.conversion[::-1]))
        return self.upper_per_mm

    def constrained(self, problem: Problem, beam: Polychromatic | None) -> Problem:
        """Return the problem whose minimiser keeps to the support and the bound."""
        if not self.constrains:
            return problem
        pilot = problem.pilot
        if self.allowed:
            pilot = pointwise(np.multiply, pilot, self.allowed)
        return replace(problem, allowed=self.allowed, upper_bound=self.own_bound(beam), pilot=pilot)

    def start(self, problem: Problem, beam: Polychromatic | None) -> Blocks | None:
        """Return the solver's first image, if one was given. FBP fills in what that leaves out."""
        if not self.first:
            return None
        first = beam.at_own_energy(self.first) if beam else self.first
        return pointwise(_completed, first, problem.pilot)

    def imposed(self, image: Blocks) -> Blocks:
        """Return a result within the support and the bound.

        A solver's image is so already, but for rounding and for a sieve's blur.
        """
        if not self.constrains:
            return image
        return pointwise(_within, image, self.allowed or 1.0, self.upper_per_mm)


def _completed(first: Array, pilot: Array) -> Array:
    return where(isnan(first), pilot, first)


def _within(image: Array, allowed: Array | float, upper: float) -> Array:
    within: Array = minimum(image, upper) * allowed
    return within


def _float32_below(value: float) -> float:
    """Return the largest float32 that is no larger, so that rounding never passes a bound."""
    if value > float(np.finfo(np.float32).max):
        return math.inf
    near = np.float32(value)
    return float(np.nextafter(near, np.float32(0)) if float(near) > value else near)


def _slabs(
    space: Space,
    levels: Sequence[Iterator[Array]],
    dtype: np.dtype,
    folder: Callable[[], Path] | None,
    name: str,
) -> Blocks:
    """Return each grid's blocks of slices as slabs, which with a folder are read when needed."""
    if folder is None:
        return space.split(*(np.concatenate(list(blocks)) for blocks in levels))
    readers = []
    for level, (grid, blocks) in enumerate(zip(space.grids, levels, strict=True)):
        with (path := folder() / f"{name}-{level}").open("wb") as file:
            for block in blocks:
                file.write(np.ascontiguousarray(block, dtype).data)
        readers.append(partial(_read_slices, MappedArray(path, grid.shape, dtype)))
    return space.read(*readers)


def _read_slices(array: MappedArray, start: int, stop: int) -> Array:
    return array[start:stop]
