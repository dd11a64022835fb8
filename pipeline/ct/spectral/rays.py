"""Reads a polychromatic scan's rays as the model takes them, each with its true noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.edges import REACH, edge_deficits, steepness
from sinoflow.pipeline.grid import Array

SURE_PHOTONS = 30  # a ray with fewer takes its weight from its neighbours
NEIGHBOURS = 2  # channels to either side
DOUBT = 0.5  # of a starved ray's noise, which is taken off its count


@dataclass(frozen=True)
class ModelledRays:
    """A sinogram's rays as the means of their pixels' line integrals.

    In an integrating detector a harder beam has fewer photons for the same signal. So the variance
    has a factor, which `noise_factors` gives for each of the rising `depths`, as line integrals.
    """

    sinogram: Sinogram
    depths: Array
    noise_factors: Array

    def read(self, names: Sequence[str], views: Array, rows: slice) -> list[Array]:
        """Read as a `Sinogram` does, and also "weights" and "steepness"."""
        sinogram, needed = self.sinogram, ["line_integrals"]
        if {"counts", "scatter", "weights"} & set(names):
            needed += ["counts"] + ["scatter"] * sinogram.has_scatter
        needed += ["factors"] * ("factors" in names)
        wider = slice(max(rows.start - REACH, 0), min(rows.stop + REACH, sinogram.geometry.rows))
        arrays = dict(zip(needed, sinogram.read(needed, views, wider), strict=True))
        measured = arrays["line_integrals"]
        if "weights" in names:
            weights = self._weights(measured, arrays["counts"], arrays.get("scatter", 0))
            arrays["weights"] = weights * (sinogram.blank[:, wider] > 0)
        if "steepness" in names:
            arrays["steepness"] = steepness(measured)
        if {"line_integrals", "counts"} & set(names):
            deficits = edge_deficits(measured)
            arrays["line_integrals"] = measured + deficits
        if "counts" in names:
            arrays["counts"] = arrays["counts"] * np.exp(-sinogram.log_scale * deficits)
        own = slice(rows.start - wider.start, rows.stop - wider.start)
        return [arrays[name][:, :, own] for name in names]

    def _weights(self, measured: Array, counts: Array, scatter: Array | float) -> Array:
        """Return each line integral's inverse variance.

        A starved ray's own count is mostly noise. Were it the weight, the rays that happened to
        count more would prevail, and the metal would read too low. So a median stands in for it.
        """
        electronic, means = self.sinogram.noise_variance, np.nan_to_num(counts)
        view, channel, row = np.nonzero(counts < SURE_PHOTONS)
        if len(view):
            beside = channel + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)[:, None]
            medians = np.median(means[view, beside.clip(0, counts.shape[1] - 1), row], axis=0)
            usual = np.minimum(medians, SURE_PHOTONS) - DOUBT * np.sqrt(1 + electronic)
            means[view, channel, row] = np.maximum(usual, 0)
        factors = np.interp(measured, self.depths, self.noise_factors).astype(np.float32)
        return np.asarray(means * (means / (factors * means + scatter + (electronic + 1e-20))))
