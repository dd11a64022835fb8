"""A quick, coarse reconstruction, and what is fitted with it: the scatter, and the types' balance.

Rings are merged into a few groups and voxels are a crystal wide, so all of it costs less than one
iteration at full size.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import ndimage

from pipeline.cluster import Blocks, Cluster, each
from pipeline.cores import cores, spread
from pipeline.grid import Array, Grid
from pipeline.pet.maps import WATER_PER_MM, Map
from pipeline.pet.model import PetModel, Piece
from pipeline.pet.projector import Projection, Projector, field_support, rough_projector
from pipeline.pet.scatter import ScatterModel, scatter_on_lines
from pipeline.pet.terms import Terms
from pipeline.progress import Progress, silent
from pipeline.spec.pet import Energy

RING_GROUPS, SUBSETS, ROUNDS = 6, 6, 4
TAIL_MM = 60  # further out, multiple scatter takes over from single
FEWEST_TAIL_COUNTS, LEAST_TAIL_SHARE = 1000, 0.15
Scaling = Literal["auto", "tails", "ml"]


@dataclass
class Findings:
    image: Map
    balance: dict[str, float]
    scatter: dict[str, Array] = field(default_factory=dict)
    """For each type, the scaled table between nodes."""
    fits: dict[str, dict[str, float | str]] = field(default_factory=dict)
    """For each type: the method, the scale, and the scatter's and the trues' counts."""


class _Coarse:
    """One type's data with its rings merged."""

    def __init__(self, terms: Terms, grid: Grid, support: Array, progress: Progress) -> None:
        lines = self.lines = terms.lines
        self.terms = terms
        groups = [
            np.arange(len(d.rings_mm))[lines.rings[lines.plane_starts[:-1], end]]
            * RING_GROUPS
            // len(d.rings_mm)
            for end, d in enumerate((lines.a, lines.b))
        ]
        label = np.unique(groups[0] * RING_GROUPS + groups[1], return_inverse=True)[1]
        merged = lines.merged(label[lines.plane_of])
        self.z_mm = merged.averaged(merged.rings_z_mm.T).T
        self.projector: Projector = rough_projector(merged, grid, support)
        merge = np.eye(merged.planes, dtype=np.float32)[label]

        def reduce(views: Array) -> Array:
            progress(views[0], lines.views, f"merging {lines.kind}")
            block = terms.block(views, crossing_only=False)
            fields = block.counts, block.factors, block.efficiency, block.randoms
            shape = len(block.pairs), merged.planes
            return np.stack(
                [np.zeros(shape, np.float32) if v is None else v @ merge for v in fields]
            )

        parts = spread(reduce, [(views,) for views in lines.view_blocks(parts=cores())])
        self.counts, self.factors, self.efficiency, self.randoms = np.concatenate(parts, axis=1)
        self.scatter = np.zeros_like(self.counts)
        self.balance = self.scale = 1.0

    def pieces(self, subset: int, subsets: int) -> list[Piece]:
        pairs = self.lines.pairs_in(np.arange(subset, self.lines.views, subsets))
        return [
            Piece(
                self.lines.kind,
                rows,
                self.factors[rows] * np.float32(self.balance),
                self.counts[rows],
                self.randoms[rows] + np.float32(self.scale) * self.scatter[rows],
            )
            for rows in np.array_split(pairs, cores())
        ]

    def project(self, image: Array) -> Array:
        rows = np.array_split(np.arange(len(self.counts)), cores())
        return np.concatenate(
            spread(Projection.of(self.projector, image), [(part,) for part in rows])
        )

    def take_scatter(self, table: Array) -> None:
        rows = np.arange(len(self.counts))
        self.scatter = scatter_on_lines(self.terms.scanner, self.lines, table, rows, self.z_mm)
        self.scatter *= self.efficiency

    def tail_scale(self, tails: Array, insist: bool) -> float | None:
        """Keesing §6.2.4: lines that miss the body hold only scatter and randoms."""
        simulated = self.scatter.sum(where=tails, dtype=float)
        enough = simulated > max(
            FEWEST_TAIL_COUNTS, LEAST_TAIL_SHARE * self.scatter.sum(dtype=float)
        )
        if not (enough or (insist and simulated > 0)):
            return None
        return max(
            float((self.counts - self.randoms).sum(where=tails, dtype=float) / simulated), 0.0
        )

    def likeliest_scale(self, trues: Array) -> float:
        """The scale that maximises the likelihood, given the image, by Fisher scoring."""
        used = (trues > 0) & (self.scatter > 0)
        counts, scatter, rest = self.counts[used], self.scatter[used], (trues + self.randoms)[used]
        scale = self.scale
        for _ in range(6 if used.any() else 0):
            mean = rest + np.float32(max(scale, 0.01)) * scatter
            weight = scatter / mean
            scale = float(
                (weight * (counts - rest)).sum(dtype=float) / (weight * scatter).sum(dtype=float)
            )
        return max(scale, 0.0)


def survey(
    terms: dict[str, Terms],
    radius_mm: float | None,
    rebalance: bool,
    mu: Map | None = None,
    energy: Energy | None = None,
    scaling: Scaling = "auto",
    progress: Progress = silent,
) -> Findings:
    """With `mu`, estimate the scatter. With `rebalance`, fit II's and IS's efficiency to SS."""
    first = next(iter(terms.values()))
    scanner, pitch_mm = first.scanner, first.scanner.detectors[0].crystal_mm
    length_mm = float(np.ptp(scanner.z_range_mm))
    slice_mm = length_mm / min(16, np.ceil(length_mm / pitch_mm[1] - 1e-6))
    grid = scanner.covering_grid(radius_mm or scanner.field_radius_mm, pitch_mm[0], slice_mm)
    support = field_support(scanner, grid, radius_mm)
    data = {kind: _Coarse(each, grid, support, progress) for kind, each in terms.items()}
    rebalance = rebalance and "SS" in data and bool(data["SS"].counts.any())
    leading = {"SS": data["SS"]} if rebalance else data
    image = _osem(leading, np.ones(grid.shape, np.float32) * support, 2)
    found = Findings(Map(image, grid), {})
    tails: dict[str, Array] = {}
    if mu is not None:
        model = ScatterModel(scanner, mu, energy or Energy())
        smooth = ndimage.uniform_filter(image, 3)
        hot = smooth > 0.3 * (smooth**2).sum() / max(smooth.sum(), 1e-30)
        body = mu.on(grid) > 0.1 * WATER_PER_MM
        hot[[0, -1]] &= grid.size[2] < 3  # the end slices are mostly noise
        outside = hot & ~ndimage.binary_dilation(body, iterations=3)
        away_mm = ndimage.distance_transform_edt(~(body | outside), grid.voxel_mm[::-1])
        inside, near = away_mm <= 1.5 * pitch_mm[0], away_mm <= TAIL_MM
        tails = {
            k: (d.project(inside) < 0.05 * pitch_mm[0]) & (d.project(near) > 0)
            for k, d in data.items()
        }
        image = image * inside  # or the image would explain the tails by itself
    for done in range(ROUNDS if tails else 1):
        progress(done, ROUNDS, "fitting")
        tables = model(Map(image * first.exposure, grid), list(data)) if tails else {}
        for kind in sorted(data, reverse=True):  # SS first: the others may lean on it
            coarse, method = data[kind], "tails"
            trues = coarse.factors * coarse.project(image)
            scale = None
            if tails:
                coarse.take_scatter(tables[kind])
                if scaling != "ml":
                    scale = coarse.tail_scale(tails[kind], scaling == "tails")
            if rebalance and kind != "SS":
                used = trues > 0
                net, known, scattered = (
                    v.sum(where=used, dtype=float)
                    for v in (coarse.counts - coarse.randoms, trues, coarse.scatter)
                )
                if scale is None:  # two free scales would trade against each other
                    known, method = known + data["SS"].scale * scattered, "as SS"
                balance = (net - (scale or 0) * scattered) / known if known > 0 else 0
                coarse.balance = float(balance) if balance > 0 else 1.0
                scale = data["SS"].scale * coarse.balance if scale is None else scale
            elif scale is None:
                # The first image still holds the scatter, so it cannot yet judge the scale.
                scale, method = coarse.likeliest_scale(trues) if done > 1 else coarse.scale, "ml"
            coarse.scale = scale
            if tails:
                found.scatter[kind] = tables[kind] * np.float32(scale)
                found.fits[kind] = {
                    "method": method,
                    "scale": scale / coarse.balance,
                    "scatter": scale * float(coarse.scatter.sum(dtype=float)),
                    "trues": coarse.balance * float(trues.sum(dtype=float)),
                }
        if tails and done < ROUNDS - 1:
            image = _osem(leading, image, 1)
    found.image, found.balance = Map(image, grid), {kind: d.balance for kind, d in data.items()}
    return found


def _osem(data: dict[str, _Coarse], image: Array, iterations: int) -> Array:
    # A subset with few counts would empty the voxels that its lines happen to miss.
    counts = sum(float(coarse.counts.sum()) for coarse in data.values())
    subsets = SUBSETS if counts > 1e5 else 1
    pieces = [[p for d in data.values() for p in d.pieces(n, subsets)] for n in range(subsets)]
    model = PetModel.of(Cluster(cores()), {k: d.projector for k, d in data.items()}, pieces)
    measured, background = model.data("counts"), model.data("background")
    seen = [model.back(each(np.ones_like, measured[n]), n).parts[0] for n in range(subsets)]
    columns = model.space.split(image).parts[0]
    for n in list(range(subsets)) * (iterations * SUBSETS // subsets):
        projection = model.forward(Blocks(model.space.cluster, (columns,)), n)
        back = model.back(each(_ratio, measured[n], projection, background[n]), n).parts[0]
        columns = columns * np.divide(back, seen[n], out=np.ones_like(back), where=seen[n] > 0)
        columns *= (columns > 1e-20) & (sum(seen) > 0)
    return model.space.join(Blocks(model.space.cluster, (columns,)))


def _ratio(counts: Array, projection: Array, background: Array) -> Array:
    return np.asarray(counts / np.maximum(projection + background, 1e-9))
