"""The likelihood of a normalisation scan, and its gradient (Keesing eq. 6.10 to 6.12).

The sum of the means is over all lines, with the second ring as vector lanes. The logarithms are
over the lines that have counts. `trues` and `scatter` are flat (pair, ring pair), and they and
every float32 array by ring or ring pair run on for LANES spare values.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, iota, kernel, load, splat, total, where_less
from sinoflow.pipeline.pet.projector.factorised_kernels import add_to

FLOOR = 1e-7  # a mean that keeps a stray count's logarithm finite


@kernel
def likelihood_sums(
    counts: Array,
    trues: Array,
    scatter: Array,
    ends: tuple[Array, ...],
    rings: Array,
    runs: Array,
    model: tuple[Array, Array, Array, np.float32, Array, Array],
    out: tuple[Array, ...],
) -> float:
    """Return −Σ counts × ln(mean), and add the sums that give the gradient to `out`.

    `ends` are two (pair, ring) arrays of crystal numbers. Within one of the `runs`, ring pairs
    share their first ring and count up their second. Each array of `out` has two rows: the
    expected signal, and the counts' share of it. Their difference is the gradient.
    `model` holds ε, c η, γ and k of `components`, and the singles' rates and windows.
    """
    (one, other), (crystals, planes, geometric, scale, rates, windows) = ends, model
    by_crystal, by_plane, trues_by_pair, scatter_by_pair = out
    far = np.zeros(other.shape[1] + LANES, np.float32)
    far_sums = np.zeros(len(far), np.float32)
    plane_sums, found = np.zeros(len(planes), np.float32), np.empty(len(rings) + 1, np.uint32)
    cost = 0.0
    for pair in range(len(counts)):
        for ring in range(other.shape[1]):
            far[ring], far_sums[ring] = crystals[other[pair, ring]], 0
        gamma, row = geometric[pair], pair * len(rings)
        unscattered = scattered = splat(0.0)
        for run in range(len(runs) - 1):
            first, length = runs[run], runs[run + 1] - runs[run]
            crystal, near_sum = one[pair, rings[first, 0]], splat(0.0)
            for step in range(0, length, LANES):
                n, ring = first + step, rings[first, 1] + step
                both = load(far, ring) * load(planes, n) * crystals[crystal]
                both = where_less(iota(), length - step, both, 0.0)
                direct, indirect = (
                    both * gamma * load(trues, row + n),
                    both * load(scatter, row + n),
                )
                signal = direct + scale * indirect
                unscattered, scattered, near_sum = (
                    unscattered + direct,
                    scattered + indirect,
                    near_sum + signal,
                )
                add_to(far_sums, ring, signal)
                add_to(plane_sums, n, signal)
            by_crystal[0, crystal] += total(near_sum)
        for ring in range(other.shape[1]):
            by_crystal[0, other[pair, ring]] += far_sums[ring]
        trues_by_pair[0, pair], scatter_by_pair[0, pair] = total(unscattered), total(scattered)
        if pair % 64 == 63 or pair == len(counts) - 1:  # before float32 loses digits
            for n in range(len(rings)):
                by_plane[0, n] += plane_sums[n]
                plane_sums[n] = 0
        filled = 0
        for n in range(len(rings)):
            found[np.uint64(filled)] = n
            filled += counts[pair, n] > 0
        for k in range(filled):
            n = np.int64(found[k])
            a, b = one[pair, rings[n, 0]], other[pair, rings[n, 1]]
            efficiency = np.float64(crystals[a]) * crystals[b] * planes[n]
            mean_trues, mean_scatter = (
                efficiency * gamma * trues[row + n],
                efficiency * scatter[row + n],
            )
            mean = mean_trues + scale * mean_scatter + windows[n] * rates[a] * rates[b] + FLOOR
            cost -= counts[pair, n] * math.log(mean)
            weight = counts[pair, n] / mean
            share = weight * (mean_trues + scale * mean_scatter)
            by_crystal[1, a] += share
            by_crystal[1, b] += share
            by_plane[1, n] += share
            trues_by_pair[1, pair] += weight * mean_trues
            scatter_by_pair[1, pair] += weight * mean_scatter
    return cost
