"""The `pet` workload of `sinoflow bench`."""

import time
from dataclasses import replace

import numpy as np

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.model import LineBlock, PetModel
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector, field_support
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

GRID = Grid((300, 300, 83), (2, 2, 2))
RADIAL_BINS, SUBSETS = 336, 4


def workload() -> tuple[Scanner, Lines]:
    """Return a Biograph 40 with its gaps filled, and 312 views × 336 bins × 751 planes of lines.

    Its crystals are 624 around and 41 along z.
    """
    array = ScannerSpec(preset="biograph40").block_arrays[0]
    array = array.model_copy(update={"blocks": (48, 1), "crystals": (13, 41)})
    scanner = build_scanner(ScannerSpec(arrays=(array,)))
    lines = build_lines(scanner, Binning(360, (None, None, 10)))["SS"]
    firsts = (lines.view_starts[:-1] + lines.view_starts[1:] - RADIAL_BINS) // 2
    pairs = lines.pairs[(firsts[:, None] + np.arange(RADIAL_BINS)).ravel()]
    return scanner, replace(
        lines, pairs=pairs, view_starts=np.arange(lines.views + 1) * RADIAL_BINS
    )


def time_projectors(cluster: Cluster) -> dict[str, float]:
    """Return the seconds for a forward and a back projection of all lines, and the lines a second.

    They are timed after a warm-up, through the model that reconstructions use.
    """
    scanner, lines = workload()
    with using_cores(cluster.cores):
        projector = build_projector(
            lines, GRID, field_support(scanner, GRID, None), ProjectorSettings()
        )
    line_blocks = []
    for subset in range(SUBSETS):
        blocks = [
            lines.pairs_in(views)
            for views in lines.view_blocks(subset, SUBSETS, cluster.task_cores)
        ]
        factors = cluster.map(projector.factors, [(pairs,) for pairs in blocks])
        pairs = zip(blocks, factors, strict=True)
        line_blocks.append([LineBlock("SS", len(own), own, part) for own, part in pairs])
    model = PetModel.of(cluster, {"SS": projector}, line_blocks)
    image = model.space.split(np.random.default_rng(0).random(GRID.shape, np.float32))
    seconds = np.zeros(2)
    for step, subset in enumerate([0, *range(SUBSETS)]):  # the first is the warm-up
        start = time.perf_counter()
        data = model.forward(image, subset)
        cluster.wait(data.parts)
        middle = time.perf_counter()
        cluster.wait(model.back(data, subset).parts)
        seconds += (middle - start, time.perf_counter() - middle) if step else 0
    return {
        "forward_s": float(seconds[0]),
        "back_s": float(seconds[1]),
        "lines": lines.size,
        "lines_per_s": float(2 * lines.size / seconds.sum()),
    }
