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
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel, scatter_on_lines
from sinoflow.pipeline.pet.model import LineBlock, PetModel, sensitivity_images
from sinoflow.pipeline.pet.projector.choice import (
    Projection,
    Projector,
    approximate_projector,
    field_support,
)
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.pet import Energy

RING_GROUPS, SUBSETS, ROUNDS = 6, 6, 3
TAIL_MM = 60  # from the object; further out, multiple scatter takes over from single
FEWEST_TAIL_COUNTS, LEAST_TAIL_SHARE = 500, 0.08
USUAL_SCALE, USUAL_SPREAD = 1.25, 0.2  # multiple scatter adds about a quarter to single scatter
TYPE_SPREAD = 0.1  # the standard deviation between the types' scatter scales
TRUES_ERROR = 0.03  # the relative error of one type's normalisation against another's
IMAGE_FREEDOM = 0.5  # the error of the scatter's scale that the image can absorb
HARDLY_SEEN = 0.25  # of the highest sensitivity of SS
HIDDEN_SHARE = 0.02  # of the other types' counts: so little does not disturb the balance
FEWEST_BALANCE_COUNTS = 400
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


class _MergedRings:
    """One type's data with its rings merged into groups. The arrays are (pair, merged plane)."""

    def __init__(
        self, data_model: DataModel, grid: Grid, support: Array, progress: Progress
    ) -> None:
        lines = self.lines = data_model.lines
        self.data_model = data_model
        groups = [
            np.arange(len(d.rings_mm))[lines.rings[lines.plane_starts[:-1], end]]
            * RING_GROUPS
            // len(d.rings_mm)
            for end, d in enumerate((lines.a, lines.b))
        ]
        label = np.unique(groups[0] * RING_GROUPS + groups[1], return_inverse=True)[1]
        merged = lines.merged(label[lines.plane_of])
        self.z_mm = merged.averaged(merged.rings_z_mm.T).T
        self.projector: Projector = approximate_projector(merged, grid, support)
        merge = np.eye(merged.planes, dtype=np.float32)[label]

        def reduce(views: Array) -> Array:
            progress(views[0], lines.views, f"merging {lines.kind}")
            block = data_model.block(views, crossing_only=False)
            known = [values for values in (block.randoms, block.scatter) if values is not None]
            background = sum(known[1:], known[0]) if known else None  # given scatter counts so too
            fields = block.counts, block.factors, block.efficiency, background
            shape = len(block.pairs), merged.planes
            return np.stack(
                [np.zeros(shape, np.float32) if v is None else v @ merge for v in fields]
            )

        parts = spread(reduce, [(views,) for views in lines.view_blocks(parts=cores())])
        self.counts, self.factors, self.efficiency, self.randoms = np.concatenate(parts, axis=1)
        self.scatter = np.zeros_like(self.counts)
        self.balance, self.scale = 1.0, USUAL_SCALE

    def line_blocks(self, subset: int, subsets: int) -> list[LineBlock]:
        """Return a subset's lines with the current balance and scatter, a block for each core."""
        pairs = self.lines.pairs_in(np.arange(subset, self.lines.views, subsets))
        return [
            LineBlock(
                self.lines.kind,
                len(rows),
                rows,
                self.factors[rows] * np.float32(self.balance),
                self.counts[rows],
                self.randoms[rows] + np.float32(self.scale) * self.scatter[rows],
            )
            for rows in np.array_split(pairs, cores())
        ]

    def project(self, image: Array) -> Array:
        """Return the projection of a (z, y, x) image."""
        rows = np.array_split(np.arange(len(self.counts)), cores())
        return np.concatenate(
            spread(Projection.of(self.projector, image), [(part,) for part in rows])
        )

    def sensitivity(self) -> Array:
        """Return the counts from each voxel at unit activity, as (z, y, x)."""
        projectors = {self.lines.kind: self.projector}
        model = PetModel.of(Cluster(cores()), projectors, [self.line_blocks(0, 1)])
        return sensitivity_images(model)[0]

    def trues(self, image: Array) -> Array:
        """Return the mean trues of a (z, y, x) image, without the balance."""
        return np.asarray(self.factors * self.project(image))

    def set_scatter(self, table: Array) -> None:
        """Set the unscaled scatter of every line from a table between nodes."""
        rows = np.arange(len(self.counts))
        self.scatter = scatter_on_lines(self.data_model.scanner, self.lines, table, rows, self.z_mm)
        self.scatter *= self.efficiency

    def tail_scale(self, tails: Array, insist: bool) -> float | None:
        """Return the scale that fits the scatter to the tails (Keesing 2009, §6.2.4).

        The tails are the lines that miss the body, and so hold only scatter and randoms. The result
        is None if they hold too little of the scatter or, with `insist`, none at all.
        """
        simulated = self.scatter.sum(where=tails, dtype=float)
        enough = simulated > max(
            FEWEST_TAIL_COUNTS, LEAST_TAIL_SHARE * self.scatter.sum(dtype=float)
        )
        if not (enough or (insist and simulated > 0)):
            return None
        return max(
            float((self.counts - self.randoms).sum(where=tails, dtype=float) / simulated), 0.0
        )

    def likeliest_scale(
        self, trues: Array, near: Array, tails: Array, ss_scale: float | None
    ) -> float:
        """Return the scale that maximises the likelihood given the image, by Fisher scoring.

        On lines through the body, a small error in the trues looks like a large one in the scatter.
        So the estimate is averaged with a prior value, each weighted by its precision. That value
        is `ss_scale`, the scale of SS. Without one it is USUAL_SCALE, since the image adapts to any
        scale of the type that dominates it.
        """
        used = near & (self.scatter > 0)
        if not used.any():
            return self.scale
        counts, scatter, rest = self.counts[used], self.scatter[used], (trues + self.randoms)[used]
        # Raw delayeds in the weights would favour the lines on which they fell short.
        even = (
            np.outer(self.efficiency.sum(axis=1), self.randoms.sum(axis=0)) / self.efficiency.sum()
        )
        level, scale = (trues + even.astype(np.float32))[used], self.scale
        for _ in range(5):
            weight = scatter / (level + np.float32(max(scale, 0.01)) * scatter)
            information = float((weight * scatter).sum(dtype=float))
            scale = float((weight * (counts - rest)).sum(dtype=float)) / information
        if ss_scale is None:
            usual, prior_sd = USUAL_SCALE, USUAL_SPREAD
            bias = IMAGE_FREEDOM * float((weight * scatter).sum(where=~tails[used], dtype=float))
        else:
            usual, prior_sd = ss_scale, TYPE_SPREAD
            bias = TRUES_ERROR * float((weight * trues[used]).sum(dtype=float))
        gain = prior_sd**2 / (prior_sd**2 + 1 / information + (bias / information) ** 2)
        return max(usual + gain * (scale - usual), 0.0)


def coarse_reconstruction(
    data_models: dict[str, DataModel],
    radius_mm: float | None,
    rebalance: bool,
    mu: Map | None = None,
    energy: Energy | None = None,
    scaling: Scaling = "auto",
    progress: Progress = silent,
) -> CoarseResult:
    """Return a coarse image of the whole field, with each type's balance and scatter.

    The scatter is estimated only if the attenuation map `mu` is given. The efficiencies of II and
    IS are fitted to that of SS only with `rebalance`, and if SS sees the activity that they see.
    Otherwise they are 1, which weighs the arrays by the geometric model alone.
    """
    first = next(iter(data_models.values()))
    scanner, pitch_mm = first.scanner, first.scanner.detectors[0].crystal_mm
    length_mm = float(np.ptp(scanner.z_range_mm))
    slice_mm = length_mm / min(16, np.ceil(length_mm / pitch_mm[1] - 1e-6))
    grid = scanner.covering_grid(radius_mm or scanner.field_radius_mm, pitch_mm[0], slice_mm)
    support = field_support(scanner, grid, radius_mm)
    data = {kind: _MergedRings(each, grid, support, progress) for kind, each in data_models.items()}
    rebalance = rebalance and "SS" in data and bool(data["SS"].counts.any())
    uniform = np.ones(grid.shape, np.float32) * support
    rebalance = rebalance and _ss_sees_all(data, uniform)
    leading = {"SS": data["SS"]} if rebalance else data
    image = _osem(leading, uniform, 2)
    if mu is None:
        for kind in filter(_is_with_scanner, data) if rebalance else ():
            _rebalance(data, kind, data[kind].trues(image), 0.0, 0.0)
        return CoarseResult(Map(image, grid), {kind: d.balance for kind, d in data.items()})

    model = ScatterModel(scanner, mu, energy or Energy())
    away_mm = _distance_from_object_mm(image, mu.on(grid), grid)
    inside = away_mm <= 1.5 * pitch_mm[0]
    near = {kind: d.project(away_mm <= TAIL_MM) > 0 for kind, d in data.items()}
    tails = {
        kind: near[kind] & (d.project(inside) < 0.05 * pitch_mm[0]) for kind, d in data.items()
    }
    image = image * inside  # otherwise the image would explain the tails by itself
    methods, totals = {}, {}
    for done in range(ROUNDS):
        progress(done, ROUNDS, "simulating scatter")
        if done:  # The second round starts afresh: the halo that scatter left would fade slowly.
            image = (
                _osem(leading, image, 1)
                if done > 1
                else _osem(leading, np.float32(inside) * image.mean(), 2)
            )
        tables = model(Map(image * first.exposure, grid), list(data))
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


def _distance_from_object_mm(image: Array, mu: Array, grid: Grid) -> Array:
    """Return each voxel's distance from the attenuating body, or from clear activity beside it."""
    smooth = ndimage.uniform_filter(image, 3)
    hot = smooth > 0.3 * (smooth**2).sum() / max(smooth.sum(), 1e-30)
    hot[[0, -1]] &= grid.size[2] < 3  # the end slices are mostly noise
    body = mu > 0.1 * WATER_PER_MM
    body |= hot & ~ndimage.binary_dilation(body, iterations=3)
    return np.asarray(ndimage.distance_transform_edt(~body, grid.voxel_mm[::-1]))


def _ss_sees_all(data: dict[str, _MergedRings], uniform: Array) -> bool:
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
    counts = _osem(data, uniform, 2) * added
    return bool(counts[is_hidden].sum() <= HIDDEN_SHARE * counts.sum())


def _is_with_scanner(kind: str) -> bool:
    """Return whether a type joins a further array and the scanner's own, as IS does."""
    return kind.count("S") == 1


def _rebalance(
    data: dict[str, _MergedRings], kind: str, trues: Array, fixed: float, following: float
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


def _osem(data: dict[str, _MergedRings], image: Array, iterations: int) -> Array:
    """Return the image after iterations of ordered-subsets EM (Keesing 2009, eq. 6.3)."""
    # A subset with few counts would empty the voxels that its lines happen to miss.
    counts = sum(float(coarse.counts.sum()) for coarse in data.values())
    subsets = SUBSETS if counts > 1e5 else 1
    line_blocks = [
        [p for d in data.values() for p in d.line_blocks(n, subsets)] for n in range(subsets)
    ]
    model = PetModel.of(Cluster(cores()), {k: d.projector for k, d in data.items()}, line_blocks)
    measured, background = model.data("counts"), model.data("background")
    sensitivity = [model.back(each(np.ones_like, measured[n]), n).parts[0] for n in range(subsets)]
    columns = model.space.split(image).parts[0]
    for n in list(range(subsets)) * (iterations * SUBSETS // subsets):
        projection = model.forward(Blocks(model.space.cluster, (columns,)), n)
        back = model.back(each(_ratio, measured[n], projection, background[n]), n).parts[0]
        columns = columns * np.divide(
            back, sensitivity[n], out=np.ones_like(back), where=sensitivity[n] > 0
        )
        columns *= (columns > 1e-20) & (sum(sensitivity) > 0)
    return model.space.join(Blocks(model.space.cluster, (columns,)))


def _ratio(counts: Array, projection: Array, background: Array) -> Array:
    return np.asarray(counts / np.maximum(projection + background, 1e-9))
