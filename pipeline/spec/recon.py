"""The keys of the [recon] table that CT and PET share."""

from typing import Annotated, Literal

from pydantic import Field

from sinoflow.pipeline.table import Count, NonNegative, Positive, Table

StartWord = Literal["auto", "fbp", "zero", "uniform", "contour"]


class Recon(Table):
    """How the image is found. What is left out comes from the method and the data."""

    method: str = "auto"
    """The solver; docs/methods.md lists them."""
    iterations: Annotated[int, Field(ge=0)] | None = None
    """Exactly this many. Without it the stopping rule decides."""
    tolerance: Positive | None = None
    """The stopping rule's threshold, as a share of the object's level (for `am`, in 1/mm)."""
    subsets: Count | None = None
    patches: Literal[1, 4, 16, 64] = 1
    """Parts of the image that are updated in turn, by the patchwork methods."""
    prior: str | None = None
    """The penalty, or "none"."""
    strength: NonNegative = 1.0
    """Above 1 for less noise, below 1 for more sharpness."""
    beta: NonNegative | None = None
    """The penalty's weight itself, in place of `strength`."""
    delta: Positive | None = None
    """The step between neighbours, in the image's unit, above which the prior sees an edge."""
    gamma: NonNegative | None = None
    """How far the relative difference spares edges. The noise sets it, unless `beta` is given."""
    neighbours: Literal[6, 26] | None = None
    uniform_resolution: bool | None = None
    """Weight the penalty by the data's certainty, so that it smooths alike everywhere."""
    nonnegative: bool | None = None
    statistics: Literal["poisson", "shifted-poisson", "wls"] | None = None
    start: StartWord = "auto"
    """The first image. "contour" fills the body's outline evenly."""
    resolution_fwhm_mm: NonNegative | tuple[NonNegative, NonNegative, NonNegative] = 0.0
    """A Gaussian blur of the image that is part of the model: one width, or x, y, z."""
    sieve: bool = False
    """Blur the result with it too (Snyder and Miller 1985), so that it smooths and does not
    sharpen.
    """
    metal_above: Positive | None = None
    """Patchwork methods: give what is denser than this patches of its own."""
    metal_updates: Count = 3
    """How often each of those is updated, for one update of the rest."""
    slabs: Count | None = None
    """Pieces along z for Dask. The image does not depend on it."""
