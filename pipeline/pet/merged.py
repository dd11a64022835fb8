"""A scan's data with its rings merged into a few groups, and the quick image that they give."""

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.scatter import scatter_on_lines
from sinoflow.pipeline.pet.model import LineBlock, PetModel, sensitivity_images
from sinoflow.pipeline.pet.projector.choice import (
    Projection,
    Projector,
    approximate_projector,
)
from sinoflow.pipeline.progress import Progress

RING_GROUPS, GROUP_MM, SUBSETS = 6, 70, 6
FEWEST_TAIL_COUNTS, LEAST_TAIL_SHARE = 500, 0.08
USUAL_SCALE, USUAL_SPREAD = 1.25, 0.2  # multiple scatter adds about a quarter to single scatter
TYPE_SPREAD = 0.1  # the standard deviation between the types' scatter scales
TRUES_ERROR = 0.03  # the relative error of one type's normalisation against another's
IMAGE_FREEDOM = 0.5  # the error of the scatter's scale that the image can absorb


class MergedRings:
    """One type's data with its rings merged into groups. The arrays are (pair, merged plane)."""

    def __init__(
        self, data_model: DataModel, grid: Grid, support: Array, progress: Progress
    ) -> None:
        lines = self.lines = data_model.lines
        self.data_model = data_model
        count = data_model.scanner.detectors[0].steps_along(RING_GROUPS, GROUP_MM)
        groups = [
            np.arange(len(d.rings_mm))[lines.rings[lines.plane_starts[:-1], end]]
            * count
            // len(d.rings_mm)
            for end, d in enumerate((lines.a, lines.b))
        ]
        label = np.unique(groups[0] * count + groups[1], return_inverse=True)[1]
        self.plane_of = label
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


def osem(data: dict[str, MergedRings], image: Array, iterations: int, floor: float = 0) -> Array:
    """Return the image after iterations of ordered-subsets EM (Keesing 2009, eq. 6.3).

    A step leaves a voxel at least the share `floor` of its value.
    """
    # A subset with few counts would empty the voxels that its lines happen to miss.
    counts = sum(float(coarse.counts.sum()) for coarse in data.values())
    subsets = SUBSETS if counts > 1e5 or floor else 1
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
        step = np.divide(back, sensitivity[n], out=np.ones_like(back), where=sensitivity[n] > 0)
        columns = columns * np.maximum(step, np.float32(floor))
        columns *= (columns > 1e-20) & (sum(sensitivity) > 0)
    return model.space.join(Blocks(model.space.cluster, (columns,)))


def _ratio(counts: Array, projection: Array, background: Array) -> Array:
    return np.asarray(counts / np.maximum(projection + background, 1e-9))
