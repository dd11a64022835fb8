"""How far the rays through metal are trusted, and what else an image with metal needs."""

from dataclasses import replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.basis import Basis
from sinoflow.pipeline.ct.spectral.parts import Parts
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.elementwise import minimum, square, where
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.patches import column_maxima
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.statistics import LeastSquares

# The model's error in a ray through metal: this share of the metal's line integral, as the alloy
# and the spectrum's top are not known exactly, and this share of the change across the pixel, as no
# voxels follow the metal's edge. Both were chosen on rods of titanium and iron in water.
PATH_ERROR, EDGE_ERROR = 0.03, 0.2
LEAST_METAL = 0.1  # the line integral of metal from which a ray counts as passing through it


def distrusting_metal(
    statistics: LeastSquares,
    sinogram: Sinogram,
    model: CtModel,
    parts: Parts,
    pilot: Blocks,
    factor: float,
) -> LeastSquares:
    """Add the model's error, times a factor, to the variance of the rays through the metal."""
    (steepness,) = model.data(partial(sinogram.read, ["steepness"]), 1)
    metal = replace(parts, bulk_ramps=parts.bulk_ramps[:0])
    weights = [
        pointwise(_distrusted, own, metal.forward(model, pilot, n)[0], steepness[n], factor)
        for n, own in enumerate(statistics.weights)
    ]
    return replace(statistics, weights=weights)


def _distrusted(weights: Array, metal: Array, steepness: Array, factor: float) -> Array:
    of_edge = EDGE_ERROR * steepness * minimum(metal / LEAST_METAL, 1)
    lowered: Array = weights / (
        1 + weights * factor**2 * (square(PATH_ERROR * metal) + square(of_edge))
    )
    return lowered


def with_solid_metal(basis: Basis, space: Space, image: Blocks) -> Blocks:
    """Return the image with the metal's known value wherever it is over half of what FBP shows.

    No ray tells the value of opaque metal, and FBP puts it far too low.
    """
    start, _, solid = basis.knots_per_mm[-1].tolist()
    maxima = np.concatenate(
        [column_maxima(space, image, bool(n)).ravel() for n in range(len(space.grids))]
    )
    half = max(float(np.percentile(maxima[maxima > start], 90)) / 2, start)
    return pointwise(lambda values: where(values > half, solid, minimum(values, start)), image)


def beside_metal(basis: Basis, space: Space, image: Blocks) -> Array:
    """Return a (y, x) mask of the first grid's columns that hold no metal.

    Convergence is judged there. A part in 10,000 of the metal's value would outweigh all the rest.
    """
    is_beside: Array = column_maxima(space, image) <= basis.knots_per_mm[-1, 0]
    return is_beside
