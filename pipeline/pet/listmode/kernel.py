"""The list-mode kernel. It projects a batch of events, divides, and projects back at once.

Each step is done for all of a batch before the next, so that no event waits for its own result.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, inline
from sinoflow.pipeline.pet.listmode.footprints import gather, gather_two, spread
from sinoflow.pipeline.pet.listmode.tracing import trace

#: What is done with p, the first image's projection plus the background, and q, the second image's:
#: FORWARD stores p less the background, and BACK projects given values back. The others sum ln p
#: or, for ALONG, (q / p)². Besides, RATIO projects 1 / p back, CHANGE 1 / (q + background) − 1 / p,
#: and CURVATURE q / p².
FORWARD, VALUE, BACK, RATIO, CHANGE, CURVATURE, ALONG = range(7)


@inline
def _run(runs: Array, event: int) -> tuple[int, int, int, int]:
    return runs[event, 0], runs[event, 1], runs[event, 2], runs[event, 3]


@bare_kernel
def _gather(image: Array, planes: tuple, tables: Array, runs: Array, sums: Array) -> None:
    for event in range(len(runs)):
        sums[0, event] += gather((image, image), planes, tables, _run(runs, event), 0)[0]


@bare_kernel
def _gather_two(images: tuple, planes: tuple, tables: Array, runs: Array, sums: Array) -> None:
    for event in range(len(runs)):
        one, other = gather_two(images, planes, tables, _run(runs, event), 0)
        sums[0, event] += one
        sums[1, event] += other


@bare_kernel
def _spread(image: Array, planes: tuple, tables: Array, runs: Array, gains: Array) -> None:
    for event in range(len(runs)):
        spread((image, image), planes, tables, _run(runs, event), gains[event])


@inline
def _divide(job: int, values: Array, least: np.float32, sums: Array) -> float:
    """Replace the first row of a batch's sums by what is projected back, and return its total."""
    total, product = 0.0, 1.0
    for event in range(len(values)):
        background, zero, one = values[event] + least, np.float32(0), np.float32(1)
        p, q = max(sums[0, event], zero) + background, sums[1, event]
        gain = one / p
        if job == ALONG:
            total += np.float64(q * gain) ** 2
            continue
        product *= p  # a logarithm for each event would take a tenth of the time
        if not 1e-200 < product < 1e200:
            total, product = total + math.log(product), 1.0
        if job == CHANGE:
            gain = one / (max(q, zero) + background) - gain
        sums[0, event] = gain * q * gain if job == CURVATURE else gain
    return total + math.log(product)


@bare_kernel
def project(
    job: int,
    rows: Array,
    values: Array,
    images: tuple[Array, Array, Array],
    grids: tuple[Array, Array],
    settings: tuple,
    tables: Array,
    room: tuple,
    least: np.float32,
) -> float:
    """Do a job for all rows, and return its sum.

    `values` holds each event's background, or for FORWARD and BACK its result or its value. The
    third image takes the back projection. They are tiled, and `grids` has `trace`'s frame and shape
    for each of their grids. `settings` holds the rows' unit in mm, the
    padding, the widest levels that fit it, and the variance of acolinearity in rad². `least` is
    added to every background.
    """
    (frames, shapes), (runs, sums, tracing), total = grids, room, 0.0
    planes = tracing[1:]
    for start in range(0, len(rows), LANES):
        batch, own, at = rows[start : start + LANES], values[start : start + LANES], 0
        for event in range(len(own)):
            sums[0, event], sums[1, event] = own[event] if job == BACK else 0, 0
        for grid in range(len(frames)):
            at = trace(batch, frames[grid], shapes[grid], settings, tracing, runs[grid], at)
            if job >= CHANGE:
                _gather_two(images[:2], planes, tables, runs[grid][: len(own)], sums)
            elif job != BACK:
                _gather(images[0], planes, tables, runs[grid][: len(own)], sums)
        if job == FORWARD:
            for event in range(len(own)):
                own[event] = sums[0, event]
        elif job != BACK:
            total += _divide(job, own, least, sums)
        for grid in range(len(frames) if BACK <= job <= CURVATURE else 0):
            _spread(images[2], planes, tables, runs[grid][: len(own)], sums[0])
    return total
