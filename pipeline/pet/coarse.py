"""A quick, coarse reconstruction, and what is fitted with it: the scatter, and the types' balance.

Rings are merged into a few groups and voxels are a crystal wide, so it costs about as much as one
iteration at full size. A type's *balance* is its efficiency relative to SS, which is fitted if
there is no normalisation scan. The scatter's *scale* is k of Keesing 2009, eq. 6.13.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel
from sinoflow.pipeline.pet.merged import MergedRings, osem
from sinoflow.pipeline.pet.projector.choice import (
    field_support,
)
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.pet import Energy

ROUNDS = 3
SLICES, SLICE_MM = 16, 25
TAIL_MM = 60  # from the object; further out, multiple scatter takes over from single
HARDLY_SEEN = 0.25  # of the highest sensitivity of SS
HIDDEN_SHARE = 0.02  # of the other types' counts: so little does not disturb the balance
FEWEST_BALANCE_COUNTS = 400
PLAUSIBLE_SCALES = 0.4, 2.5
Scaling = Literal["auto", "tails", "ml"]


@dataclass
class CoarseResult:
    """The coarse image, each type's balance, and the scatter if that was estimated."""

    image: Map
    balance: dict[str, float]
    scatter: dict[str, Array] = field(default_factory=dict)
    """Each type's scaled scatter between nodes, in counts, laid out as by `ScatterModel`."""
    fits: dict[str, dict[str, float | str]] = field(default_factory=dict)
    """Each type's "method" of scaling, its "scale", and its total "scatter" in counts."""

    @property
    def warnings(self) -> list[str]:
        """A sentence on each type whose scatter needed an unlikely scale."""
        return [
            f"The {kind} scatter needed {fit['scale']:.2g} times its simulated level. Check "
            "the attenuation map, data.energy_window_kev and the randoms."
            for kind, fit in self.fits.items()
            if not PLAUSIBLE_SCALES[0] < float(fit["scale"]) < PLAUSIBLE_SCALES[1]
        ]


def coarse_reconstruction(
    data_models: dict[str, DataModel],
    radius_mm: float | None,
    rebalance: bool,
    mu: Map | None = None,
    energy: Energy | None = None,
    scaling: Scaling = "auto",
    progress: Progress = silent,
    goes_on: bool = False,
) -> CoarseResult:
    """Return a coarse image of the whole field, with each type's balance and scatter.

    The scatter is estimated only if the attenuation map `mu` is given. The efficiencies of II and
    IS are fitted to that of SS only with `rebalance`, and if SS sees the activity that they see.
    Otherwise they are 1, which weighs the arrays by the geometric model alone. With `goes_on`, the
    activity is taken to go on beyond the scanner's ends, and scatters into it.
    """
    first = next(iter(data_models.values()))
    scanner, pitch_mm = first.scanner, first.scanner.detectors[0].crystal_mm
    length_mm = float(np.ptp(scanner.z_range_mm))
    slices = scanner.detectors[0].steps_along(SLICES, SLICE_MM)
    slice_mm = length_mm / min(slices, np.ceil(length_mm / pitch_mm[1] - 1e-6))
    grid = scanner.covering_grid(radius_mm or scanner.field_radius_mm, pitch_mm[0], slice_mm)
    support = field_support(scanner, grid, radius_mm)
    data = {kind: MergedRings(each, grid, support, progress) for kind, each in data_models.items()}
    rebalance = rebalance and "SS" in data and bool(data["SS"].counts.any())
    uniform = np.ones(grid.shape, np.float32) * support
    rebalance = rebalance and _ss_sees_all(data, uniform)
    leading = {"SS": data["SS"]} if rebalance else data
    image = osem(leading, uniform, 2)
    if mu is None:
        for kind in filter(_is_with_scanner, data) if rebalance else ():
            _rebalance(data, kind, data[kind].trues(image), 0.0, 0.0)
        return CoarseResult(Map(image, grid), {kind: d.balance for kind, d in data.items()})

    model = ScatterModel(scanner, mu, energy or Energy())
    inside, near, tails = around_object(data, Map(image, grid), mu)
    image = image * inside  # otherwise the image would explain the tails by itself
    methods, totals = {}, {}
    for done in range(ROUNDS):
        progress(done, ROUNDS, "simulating scatter")
        if done:  # The second round starts afresh: the halo that scatter left would fade slowly.
            image = (
                osem(leading, image, 1)
                if done > 1
                else osem(leading, np.float32(inside) * image.mean(), 2)
            )
        decays = Map(image * first.exposure, grid)
        tables = model(continued(decays, mu if goes_on else None), list(data))
        # SS is first, since the others use its scale. Those with one end in it set the balances.
        for kind in sorted(data, key=lambda kind: -kind.count("S")):
            coarse = data[kind]
            coarse.set_scatter(tables[kind])
            trues, usual = (
                coarse.trues(image),
                data["SS"].scale if kind != "SS" and "SS" in data else None,
            )
            scale = None if scaling == "ml" else coarse.tail_scale(tails[kind], scaling == "tails")
            methods[kind] = "ml" if scale is None else "tails"
            if rebalance and usual is not None:
                if _is_with_scanner(kind):
                    _rebalance(data, kind, trues, scale or 0.0, usual if scale is None else 0.0)
                if scale is None:  # two free scales would trade against each other
                    scale, methods[kind] = usual * coarse.balance, "as SS"
            elif scale is None and done:  # before that, the image still holds the scatter
                scale = coarse.likeliest_scale(trues, near[kind], tails[kind], usual)
            coarse.scale = coarse.scale if scale is None else scale
            totals[kind] = coarse.scale * float(coarse.scatter.sum(dtype=float))
    return CoarseResult(
        Map(image, grid),
        {kind: d.balance for kind, d in data.items()},
        {kind: tables[kind] * np.float32(d.scale) for kind, d in data.items()},
        {
            k: {"method": methods[k], "scale": d.scale / d.balance, "scatter": totals[k]}
            for k, d in data.items()
        },
    )


def continued(image: Map, mu: Map | None) -> Map:
    """Return a coarse image whose ends are repeated along z, as far as the map has a body.

    The very last slice is mostly noise, so the two before it stand in.
    """
    if mu is None or (slices := image.grid.size[2]) < 4:
        return image
    grid = image.grid.part(2, -slices // 2, slices + slices // 2)
    is_body, below = mu.on(grid) > 0.1 * WATER_PER_MM, -(-slices // 2)
    values = np.zeros(grid.shape, np.float32)
    values[:below], values[below + slices :] = (
        image.values[1:3].mean(0),
        image.values[-3:-1].mean(0),
    )
    values *= is_body
    values[below : below + slices] = image.values
    return Map(values, grid)


def around_object(
    data: dict[str, MergedRings], image: Map, mu: Map
) -> tuple[Array, dict[str, Array], dict[str, Array]]:
    """Return masks of the object's voxels, of each type's lines near it, and of its tails."""
    away_mm = _distance_from_object_mm(image.values, mu.on(image.grid), image.grid)
    pitch_mm = image.grid.voxel_mm[0]
    inside = away_mm <= 1.5 * pitch_mm
    near = {kind: d.project(away_mm <= TAIL_MM) > 0 for kind, d in data.items()}
    tails = {kind: near[kind] & (d.project(inside) < 0.05 * pitch_mm) for kind, d in data.items()}
    return inside, near, tails


def _distance_from_object_mm(image: Array, mu: Array, grid: Grid) -> Array:
    """Return each voxel's distance from the attenuating body, or from clear activity beside it."""
    smooth = ndimage.uniform_filter(image, 3)
    hot = smooth > 0.3 * (smooth**2).sum() / max(smooth.sum(), 1e-30)
    hot[[0, -1]] &= grid.size[2] < 3  # the end slices are mostly noise
    body = mu > 0.1 * WATER_PER_MM
    body |= hot & ~ndimage.binary_dilation(body, iterations=3)
    return np.asarray(ndimage.distance_transform_edt(~body, grid.voxel_mm[::-1]))


def _ss_sees_all(data: dict[str, MergedRings], uniform: Array) -> bool:
    """Return whether an image from SS alone holds the activity that the other types count.

    An add-on array beyond the scanner's end sees activity that SS hardly does. Its counts would be
    taken for a higher efficiency of that array, and the activity would come out as much too faint.
    """
    others = [coarse for kind, coarse in data.items() if kind != "SS"]
    if not others:
        return True
    own, added = data["SS"].sensitivity(), sum(coarse.sensitivity() for coarse in others)
    is_hidden = (own < HARDLY_SEEN * own.max()) & (added > own)
    if not is_hidden.any():
        return True
    counts = osem(data, uniform, 2) * added
    return bool(counts[is_hidden].sum() <= HIDDEN_SHARE * counts.sum())


def _is_with_scanner(kind: str) -> bool:
    """Return whether a type joins a further array and the scanner's own, as IS does."""
    return kind.count("S") == 1


def _rebalance(
    data: dict[str, MergedRings], kind: str, trues: Array, fixed: float, following: float
) -> None:
    """Set the balance at which the model of a type such as IS has as many counts as its data.

    The scatter is taken at the scale `fixed` + balance × `following`. II has two of the insert's
    crystals, so it takes the square. Its own counts would mislead: they depend on the activity next
    to the crystals, which a coarse image blurs. With few counts the balance stays 1.
    """
    coarse = data[kind]
    net, known, scatter = (
        float(values.sum(where=trues > 0, dtype=float))
        for values in (coarse.counts - coarse.randoms, trues, coarse.scatter)
    )
    is_known = min(net, known) > FEWEST_BALANCE_COUNTS
    balance = (net - fixed * scatter) / (known + following * scatter) if is_known else 0
    coarse.balance = balance if balance > 0 else 1.0
    for other in (other for other in data if "S" not in other):
        ends = (data[f"{end}S"].balance for end in other if f"{end}S" in data)
        data[other].balance = math.prod(ends)
