"""How well the times of flight fit a coarse image that was made without them.

That shows their sign, which formats disagree on, their resolution, and what they gain. All is
judged by the likelihood of a sample's times, given their lines.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.listmode.backgrounds import Backgrounds
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes
from sinoflow.pipeline.pet.listmode.times import Times, TofSettings
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA

SIGMAS = 5  # by which one likelihood must exceed another
UNEXPLAINED = 0.01  # of the events, which may lie anywhere in the window
WIDTHS = 2 ** (np.arange(-8, 15) / 4)  # the factors on the resolution that are tried
DOUBTFUL_WIDTH, WRONG_WIDTH = 1.5, 3.0  # factors by which the times are wider than stated
DOUBTFUL_NARROWNESS = 2.5  # the coarse image is blurred, so the times always seem a little sharp
MISFIT = 0.15  # nats for each event, by which the times may fit worse than their own histogram
PROFILE_BINS, PROFILE_EVENTS = 81, 40_000


class TimeFacts(TypedDict):
    """What the report says of one type's times."""

    fwhm_ps: float
    fitted_ps: float
    """The resolution that fits the coarse image best."""
    gain: float
    """The information on fine detail with the times, over that without them."""
    reach_ps: float
    """The half width of the stored profile."""


@dataclass(frozen=True, eq=False)
class TimeSample:
    """Some events of one type, and the coarse image's model of them."""

    records: Array
    tubes: Tubes
    backgrounds: Backgrounds
    image: Map

    @cached_property
    def _projection(self) -> tuple[EventProjector, Array]:
        projector = EventProjector(
            (self.image.grid,), self.tubes.unit_mm, self.image.grid.voxel_mm[0]
        )
        return projector, projector.tiled(self.image.values)

    @cached_property
    def _lines(self) -> tuple[Array, Array, Array]:
        """Each line's trues, randoms and scatter over all times, in any one unit."""
        randoms, scatter = np.nan_to_num(self.backgrounds.of_lines(*self._crystals)).T
        return self._trues(0.0, 0.0), randoms, scatter

    @property
    def _crystals(self) -> tuple[Array, Array]:
        return self.records["a"], self.records["b"]

    def _trues(self, toward_b_mm: Array | float, sigma_mm: float) -> Array:
        projector, image = self._projection
        return projector.forward(image, self.tubes.rows(*self._crystals, toward_b_mm, sigma_mm))

    def _background(self, times: Times, toward_b_mm: Array) -> tuple[Array, Array]:
        _, randoms, scatter = self._lines
        density = self.backgrounds.scatter_density(*self._crystals, toward_b_mm)
        return randoms / times.window_mm, scatter * density

    def log_likelihoods(self, times: Times, width: float = 1.0) -> Array:
        """Return the logarithm of each time's density in 1/mm, for `width` times the resolution."""
        toward_b_mm, whole = times.toward_b_mm(self.records), sum(self._lines) + 1e-30
        trues = self._trues(toward_b_mm, width * times.sigmas_mm[self.tubes.kind])
        density = (trues + sum(self._background(times, toward_b_mm))) / whole
        return np.log((1 - UNEXPLAINED) * density + UNEXPLAINED / times.window_mm, dtype=float)

    def gain(self, times: Times) -> float:
        """Return the Fisher information on a voxel with the times, over that without them.

        The voxels are weighted by their activity. The square of a Gaussian is a narrower one.
        """
        toward_b_mm, sigma_mm = times.toward_b_mm(self.records), times.sigmas_mm[self.tubes.kind]
        whole, floor = sum(self._lines), UNEXPLAINED * np.mean(sum(self._lines)) + 1e-30
        mean = self._trues(toward_b_mm, sigma_mm) + sum(self._background(times, toward_b_mm))
        squared = self._trues(toward_b_mm, sigma_mm / math.sqrt(2)) / (
            math.sqrt(4 * math.pi) * sigma_mm
        )
        timed = (squared / np.square(mean + floor / times.window_mm, dtype=float)).sum()
        return float(
            timed / max((self._lines[0] / np.square(whole + floor, dtype=float)).sum(), 1e-300)
        )

    def profile(self, times: Times, prompts: int) -> tuple[Array, float]:
        """Return (4, bin) prompts, trues, randoms and scatter along the time, and the reach in mm.

        The lines of the events stand for all lines, each by the inverse of its mean counts.
        """
        some = replace(self, records=self.records[:: len(self.records) // PROFILE_EVENTS + 1])
        reach_mm = min(times.window_mm / 2, self.tubes.scanner.detectors[0].bore_mm)
        edges_mm = np.linspace(-reach_mm, reach_mm, PROFILE_BINS + 1)
        weights = np.diff(edges_mm)[0] / (sum(some._lines) + 1e-30) * prompts / len(some.records)
        model = []
        for middle_mm in (edges_mm[1:] + edges_mm[:-1]) / 2:
            places_mm = np.full(len(some.records), middle_mm)
            trues = some._trues(places_mm, times.sigmas_mm[self.tubes.kind])
            model.append([own @ weights for own in (trues, *some._background(times, places_mm))])
        counts = np.histogram(times.toward_b_mm(self.records), edges_mm)[0]
        return np.vstack([counts * prompts / len(self.records), np.transpose(model)]), reach_mm


def with_sign(
    samples: Mapping[str, TimeSample], times: Times, settings: TofSettings, name: object
) -> tuple[Times, list[str]]:
    """Return the times with the sign that is stated, or else that the data prove, and a warning."""
    stated = replace(times, is_reversed=bool(settings.is_reversed))
    other = replace(times, is_reversed=not stated.is_reversed)
    excess = np.concatenate(
        [own.log_likelihoods(other) - own.log_likelihoods(stated) for own in samples.values()]
    )
    if not (sigmas := _sigmas(excess)) > SIGMAS:
        return stated, []
    if settings.is_reversed is not None:
        return stated, [
            f"data.tof_reversed: the times of flight in {name} fit the image better with the other "
            f"sign, by {sigmas:.0f} σ. The image is probably mirrored and blurred. Remove that key."
        ]
    return other, [
        f"{name}: the sign of its times of flight is reversed. They are the arrival at crystal_b "
        f"less that at crystal_a, by {sigmas:.0f} σ, and were turned back. To say so, "
        "--set data.tof_reversed=true"
    ]


def checked_fit(
    sample: TimeSample, times: Times, fwhm_ps: float, name: object
) -> tuple[float, list[str]]:
    """Return the resolution that fits one type best, and a warning if that is not the stated one.

    Raise an InputError if the times fit so badly that the image would be wrong.
    """
    kind, stated = sample.tubes.kind, sample.log_likelihoods(times)
    tried = [sample.log_likelihoods(times, width) for width in WIDTHS]
    best = int(np.argmax([own.sum() for own in tried]))
    width, is_clear = float(WIDTHS[best]), _sigmas(tried[best] - stated) > SIGMAS
    fitted_ps = width * FWHM_PER_SIGMA * times.sigmas_mm[kind] / MM_PER_PS
    misfit = _by_histogram(times.toward_b_mm(sample.records), times.sigmas_mm[kind]) - tried[best]
    if misfit.mean() > MISFIT and _sigmas(misfit) > SIGMAS:
        raise InputError(
            f"{name}: the {kind} times of flight do not fit the activity that their lines show, "
            "at any resolution. They may be in the wrong unit, such as mm or the numbers of "
            "bins. Give picoseconds, with 0 for equal arrivals, or set recon.tof = false."
        )
    text = (
        f"data.tof_fwhm_ps: the {kind} times of flight in {name} fit a resolution of about "
        f"{fitted_ps:.0f} ps, and not {fwhm_ps:g}."
    )
    cure = "Give the FWHM in picoseconds. If the crystals have offsets in time, give [timing]."
    if is_clear and width > WRONG_WIDTH:
        raise InputError(f"{text} It or the times may be in the wrong unit. {cure}")
    if is_clear and not 1 / DOUBTFUL_NARROWNESS < width < DOUBTFUL_WIDTH:
        return fitted_ps, [f"{text} The contrast and the edges may be wrong. {cure}"]
    return fitted_ps, []


def _by_histogram(places_mm: Array, sigma_mm: float) -> Array:
    """Return the logarithm of each place's density among all of them, whatever their lines."""
    step_mm = max(
        sigma_mm, float(np.median(np.diff(np.unique(places_mm)))) * 2, np.ptp(places_mm) / 200
    )
    _, own, counts = np.unique(places_mm // step_mm, return_inverse=True, return_counts=True)
    return np.log(np.maximum(counts[own] - 1, 0.1) / (len(places_mm) * step_mm))


def _sigmas(excess: Array) -> float:
    """Return by how many standard errors the mean of some differences exceeds 0."""
    return float(excess.sum() / math.sqrt(max(np.square(excess).sum(), 1e-300)))
