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
from scipy.ndimage import gaussian_filter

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
SIGN_WIDTHS = 2 ** (np.arange(5) / 2)  # those that are tried with each sign, from 1 on
DOUBTFUL_WIDTH = 1.5  # the factor by which the times are wider or sharper than stated
WRONG_WIDTH = 3.0  # the factor by which they are wider
LEAST_SIGMA = 0.6  # of a coarse voxel: the projector's steps miss parts of a narrower Gaussian
NOISE = 0.25  # nats for each event at one true for each voxel; simulations show up to 0.1
MOST_NOISE = 0.02  # nats for each event; a noisier image makes the times seem wider
LEAST_MIXED = 0.005  # nats for each event, which a mixture may gain from faults of the image
STRETCHES = 16  # of the scan, whose signs are compared
MISFIT = 0.15  # nats for each event, by which the times may fit worse than their own histogram
PROFILE_BINS, PROFILE_EVENTS = 81, 40_000
_OFFSETS = (
    "Check that data.tof_offsets is positive for a late crystal, or that the times in [timing] "
    "have the same sign as the scan's."
)


class TimeFacts(TypedDict):
    """What the report says of one type's times."""

    fwhm_ps: float
    fitted_ps: float | None
    """The resolution that fits the coarse image best, or None if that cannot tell it."""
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
    prompts: int
    """The number of prompts of all types from which the image was made."""

    @cached_property
    def least_sigma_mm(self) -> float:
        """The finest σ along a line that the coarse voxels and the crystals' depth can show."""
        depth_mm = max(own.crystal_mm[2] for own in self.tubes.scanner.detectors)
        return math.hypot(LEAST_SIGMA * self.image.grid.voxel_mm[0], depth_mm / math.sqrt(24))

    @cached_property
    def noise_nats(self) -> float:
        """The most log-likelihood for each event that a model gains by hiding the image's noise.

        Wider times and mixed signs both average that noise away. Its variance goes as the voxels
        that the activity fills over the trues.
        """
        values = gaussian_filter(self.image.values.astype(float), 1.0)
        voxels = values.sum() ** 2 / max(np.square(values).sum(), 1e-300)
        trues = self.prompts * np.mean(self._lines[0] / (sum(self._lines) + 1e-30))
        return float(NOISE * voxels / max(trues, 1.0))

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
        """Return the logarithm of each time's density in 1/mm, for `width` times the resolution.

        A resolution finer than the image can show counts as the finest that it can.
        """
        toward_b_mm, whole = times.toward_b_mm(self.records), sum(self._lines) + 1e-30
        sigma_mm = max(times.sigmas_mm[self.tubes.kind], self.least_sigma_mm)
        trues = self._trues(toward_b_mm, width * sigma_mm)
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
    """Return the times with the sign that is stated, or else that the data prove, and warnings."""
    stated = replace(times, is_reversed=bool(settings.is_reversed))
    other = replace(times, is_reversed=not stated.is_reversed)
    fits, other_fits = (
        np.array([_log_likelihoods(samples, own, width) for width in SIGN_WIDTHS])
        for own in (stated, other)
    )
    excess = other_fits[0] - fits[0]
    sigmas, warnings = _sigmas(excess), []
    noise = max(own.noise_nats for own in samples.values())
    if _is_mixture(fits, other_fits, noise) or _has_reversed_stretch(samples, excess):
        warnings.append(
            f"{name}: only some of its times of flight seem to have the right sign. The contrast "
            "and the level are probably wrong. If crystal_a and crystal_b were exchanged, as by "
            "sorting, negate those events' tof_ps. If there are several files, give all one "
            "sign. Or set recon.tof = false."
        )
    if not sigmas > SIGMAS:
        return stated, warnings
    doubt = (
        " Or the crystals' offsets have the wrong sign, and the image is blurred. " + _OFFSETS
        if times.offsets_ps.size
        else ""
    )
    if settings.is_reversed is not None:
        return stated, [
            *warnings,
            f"data.tof_reversed: the times of flight in {name} fit the image better with the other "
            f"sign, by {sigmas:.0f} σ. The image is probably mirrored and blurred. Remove that "
            f"key.{doubt}",
        ]
    return other, [
        *warnings,
        f"{name}: the sign of its times of flight is reversed. They are the arrival at crystal_b "
        f"less that at crystal_a, by {sigmas:.0f} σ, and were turned back.{doubt} To say that the "
        "times are reversed, --set data.tof_reversed=true",
    ]


def _log_likelihoods(samples: Mapping[str, TimeSample], times: Times, width: float) -> Array:
    """Return the log-likelihoods of all types' events, one type after another."""
    return np.concatenate([own.log_likelihoods(times, width) for own in samples.values()])


def _is_mixture(fits: Array, other_fits: Array, noise_nats: float) -> bool:
    """Return whether a random sign for each event fits clearly better than either sign for all.

    The log-likelihoods are (width, event). Each hypothesis has its own best width, because times
    that are only wider than stated would also gain by a mixture.
    """
    pure = max(*fits, *other_fits, key=np.sum)
    excess = max(np.logaddexp(fits, other_fits) - math.log(2), key=np.sum) - pure
    return _is_clear(excess, LEAST_MIXED + noise_nats)


def _has_reversed_stretch(samples: Mapping[str, TimeSample], excess: Array) -> bool:
    """Return whether stretches of the scan prove opposite signs, about as strongly as each other.

    `excess` is each event's log-likelihood with one sign less that with the other. Activity that
    moves also changes it from stretch to stretch, but hardly turns it round.
    """
    counts = [len(own.records) for own in samples.values()]
    stretch_of = np.concatenate([np.arange(count) * STRETCHES // count for count in counts])
    stretches = [excess[stretch_of == stretch] for stretch in range(STRETCHES)]
    means = [own.mean() for own in stretches if abs(_sigmas(own)) > SIGMAS]
    highest, lowest = max(means, default=0.0), min(means, default=0.0)
    return bool(min(highest, -lowest) > max(highest, -lowest) / 3)


def checked_fit(
    sample: TimeSample, times: Times, settings: TofSettings, name: object
) -> tuple[float | None, list[str]]:
    """Return the resolution that fits one type best, and a warning if that is not the stated one.

    The resolution is None if the coarse image is too noisy or too coarse to tell it. Raise an
    InputError if the times fit so badly that the image would be wrong.
    """
    kind, stated = sample.tubes.kind, sample.log_likelihoods(times)
    stated_mm, least_mm = times.sigmas_mm[kind], sample.least_sigma_mm
    tried = [sample.log_likelihoods(times, width) for width in WIDTHS]
    best = int(np.argmax([own.sum() for own in tried]))
    fitted_mm = float(WIDTHS[best]) * max(stated_mm, least_mm)
    fitted_ps = FWHM_PER_SIGMA * fitted_mm / MM_PER_PS
    misfit = _by_histogram(times.toward_b_mm(sample.records), stated_mm) - tried[best]
    causes = _further_causes(times, settings)
    if _is_clear(misfit, MISFIT + sample.noise_nats):
        raise InputError(
            f"{name}: the {kind} times of flight do not fit the activity that their lines show, "
            "at any resolution. They may be in the wrong unit, such as mm or the numbers of "
            "bins, or have a constant offset. Give picoseconds, with 0 for equal arrivals, or set "
            f"recon.tof = false.{causes}"
        )
    is_wider = WIDTHS[best] > DOUBTFUL_WIDTH
    # The coarse image's own blur, of up to a voxel, makes the times seem sharper than they are.
    is_sharper = math.hypot(fitted_mm, sample.image.grid.voxel_mm[0]) < stated_mm / DOUBTFUL_WIDTH
    if not ((is_wider or is_sharper) and _is_clear(tried[best] - stated, sample.noise_nats)):
        can_tell = stated_mm >= least_mm and sample.noise_nats < MOST_NOISE
        return fitted_ps if can_tell else None, []
    text = (
        f"data.tof_fwhm_ps: the {kind} times of flight in {name} fit a resolution of about "
        f"{fitted_ps:.0f} ps, and not {settings.fwhm_ps[kind]:g}."
    )
    cure = "Give the FWHM in picoseconds."
    if is_wider:
        cure += " Check that the times have no constant offset, and are 0 for equal arrivals."
    if is_wider and not times.offsets_ps.size:
        cure += " If the crystals have offsets in time, give [timing]."
    if fitted_mm > WRONG_WIDTH * stated_mm:
        raise InputError(f"{text} It or the times may be in the wrong unit. {cure}{causes}")
    return fitted_ps, [f"{text} The contrast and the edges may be wrong. {cure}{causes}"]


def _further_causes(times: Times, settings: TofSettings) -> str:
    """Return sentences on the other settings that can spoil the fit, each after a space."""
    causes = {
        _OFFSETS: times.offsets_ps.size,
        f"Check data.tof_bin_ps: bins of {settings.bin_ps or 0:g} ps widen the model.": (
            settings.bin_ps
        ),
        f"Check data.tof_window_ps: the randoms are spread over {settings.window_ps or 0:g} ps.": (
            settings.window_ps
        ),
    }
    return "".join(f" {text}" for text, applies in causes.items() if applies)


def _is_clear(excess: Array, least_nats: float) -> bool:
    """Return whether some differences of log-likelihoods are significant, and large on average."""
    return bool(excess.mean() > least_nats and _sigmas(excess) > SIGMAS)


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
