"""How a file's times of flight are read, and whether they can be what the spec says they are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA

LONGEST_PS = 50_000  # half of the widest coincidence window that is believed
FEW_OUTSIDE = 0.01  # of the prompts: so many may lie outside the window, and are dropped
EDGE_SHARE = 0.002  # of the prompts: the outermost, from which the window's edge is extrapolated
MOST_STEPS = 150  # times with fewer different values are taken to be the middles of bins
NARROWEST = 0.7  # of σ: the times cannot spread less than their own blur
BEYOND_LINES, BEYOND_LINES_UNKNOWN = 0.03, 0.6  # of the prompts: more than the randoms explain


@dataclass(frozen=True)
class TofSettings:
    """The keys of [data] that begin with tof_, with a resolution for each type."""

    fwhm_ps: dict[str, float]
    bin_ps: float | None = None
    window_ps: float | None = None
    is_reversed: bool | None = None
    offsets: Source | None = None

    def sigmas_ps(self, bin_ps: float) -> dict[str, float]:
        """Return each type's σ, for times that were rounded to this step."""
        return {
            kind: math.hypot(fwhm_ps / FWHM_PER_SIGMA, bin_ps / math.sqrt(12))
            for kind, fwhm_ps in self.fwhm_ps.items()
        }

    @property
    def longest_ps(self) -> float:
        """The largest time that an event may have."""
        return (self.window_ps + (self.bin_ps or 0)) / 2 * 1.001 if self.window_ps else LONGEST_PS


@dataclass(frozen=True, eq=False)
class Times:
    """What turns a file's times into places along the lines."""

    sigmas_mm: dict[str, float]
    """For each type, with the width of a bin."""
    window_mm: float
    """The length over which the randoms are even."""
    is_reversed: bool = False
    offsets_ps: Array = field(default_factory=lambda: np.zeros((2, 0)))
    """How late each crystal is, if at all: with the stated sign, and with the reversed one."""

    def toward_b_mm(self, records: Array) -> Array:
        """Return how far each event's centre lies from its line's middle."""
        tof_ps = -records["tof_ps"] if self.is_reversed else records["tof_ps"]
        if len(late_ps := self.offsets_ps[int(self.is_reversed)]):
            tof_ps = tof_ps - late_ps[records["a"]] + late_ps[records["b"]]
        return np.asarray(MM_PER_PS * tof_ps, np.float32)


@dataclass
class TimeTally:
    """Counts the prompts whose times cannot be used, as they go by."""

    settings: TofSettings
    prompts: int = 0
    missing: int = 0
    outside: int = 0
    low_ps: float = math.inf
    high_ps: float = -math.inf

    def usable(self, tof_ps: Array) -> Array:
        """Count some prompts' times, and return a mask of those inside the window."""
        is_inside, is_missing = abs(tof_ps) <= self.settings.longest_ps, np.isnan(tof_ps)
        self.prompts += len(tof_ps)
        self.missing += int(np.count_nonzero(is_missing))
        self.outside += int(np.count_nonzero(~(is_inside | is_missing)))
        self.low_ps = float(np.fmin.reduce(tof_ps, initial=self.low_ps))
        self.high_ps = float(np.fmax.reduce(tof_ps, initial=self.high_ps))
        return np.asarray(is_inside)

    @property
    def span(self) -> str:
        """Words for the range of the times."""
        return f"from {self.low_ps:.6g} to {self.high_ps:.6g} ps"

    def checked(self, name: object) -> list[str]:
        """Raise an InputError if many times are missing or outside. Return a warning of a few."""
        if self.missing:
            raise InputError(
                f"{name}: only some events have a time of flight. {self.missing:,} of its "
                f"{self.prompts:,} prompts have none. Give each its tof_ps, or set recon.tof = "
                "false."
            )
        if not self.outside:
            return []
        key = (
            "data.tof_window_ps, its full width"
            if self.settings.window_ps
            else "data.tof_window_ps"
        )
        text = (
            f"{name}: {self.outside:,} of its {self.prompts:,} prompts have times of flight "
            f"outside the coincidence window of ±{self.settings.longest_ps:.0f} ps. They run "
            f"{self.span}."
        )
        if self.outside > FEW_OUTSIDE * self.prompts:
            raise InputError(
                f"{text} Give them in picoseconds, with 0 for equal arrivals, and check {key}."
            )
        return [f"{text} Those events were dropped, which may lower the image by their share."]


def times_of(
    samples: Mapping[str, Array],
    tally: TimeTally,
    scanner: Scanner,
    randoms_share: float | None,
    name: object,
) -> Times:
    """Return the times' widths and window, from some records of each type.

    Raise an InputError if they cannot be times of flight in this scanner, whatever the image.
    `randoms_share` is that of the prompts, if it is known.
    """
    settings, records = tally.settings, np.concatenate(list(samples.values()))
    tof_ps, steps_ps = records["tof_ps"], np.diff(np.unique(records["tof_ps"]))
    is_binned = 0 < len(steps_ps) < min(MOST_STEPS, len(tof_ps) / 100)
    bin_ps = settings.bin_ps or (float(np.median(steps_ps)) if is_binned else 0.0)
    sigmas_ps = settings.sigmas_ps(bin_ps)
    _check_spread(samples, tally, name)
    places_mm = scanner.unmerged.table().positions_mm
    crossing_ps = np.linalg.norm(places_mm[records["a"]] - places_mm[records["b"]], axis=1)
    crossing_ps /= 2 * MM_PER_PS
    beyond = float(np.mean(abs(tof_ps) > crossing_ps + 4 * max(sigmas_ps.values())))
    most = BEYOND_LINES_UNKNOWN if randoms_share is None else randoms_share + BEYOND_LINES
    if beyond > most + 3 / math.sqrt(len(tof_ps)):
        raise InputError(
            f"{name}: {beyond:.0%} of its prompts have times of flight outside the window in which "
            f"light crosses the scanner, ±{np.median(crossing_ps):.0f} ps, and randoms do not "
            f"explain so many. They run {tally.span}. Give them in picoseconds, with 0 for equal "
            "arrivals, or set recon.tof = false."
        )
    inner_ps, outer_ps = np.quantile(abs(tof_ps), [1 - 2 * EDGE_SHARE, 1 - EDGE_SHARE])
    edge_ps = min(2 * outer_ps - inner_ps, abs(tof_ps).max()) + bin_ps / 2
    window_mm = MM_PER_PS * (settings.window_ps or 2 * float(edge_ps))
    return Times({kind: MM_PER_PS * own for kind, own in sigmas_ps.items()}, window_mm)


def _check_spread(samples: Mapping[str, Array], tally: TimeTally, name: object) -> None:
    """Raise an InputError if many times are 0 for want of any, or spread less than their blur."""
    for kind, records in samples.items():
        tof_ps, fwhm_ps = records["tof_ps"], tally.settings.fwhm_ps[kind]
        if len(tof_ps) < 100:
            continue
        others = abs(tof_ps[tof_ps != 0])
        nearest = (
            np.mean(others <= max(fwhm_ps / 2, 1.5 * others.min(initial=np.inf)))
            if len(others)
            else 0
        )
        zeros = 1 - len(others) / len(tof_ps)
        # Rounding puts no more times at 0 than in the steps or the half FWHM on either side, which
        # hold the share `nearest` of the others. Twice as many, and 2% for chance, stand for none.
        # Steps wider than the FWHM are exempt, as they may put a small source's times all at 0.
        if not len(others) or (zeros > 0.02 + 2 * nearest * (1 - zeros) and others.min() < fwhm_ps):
            raise InputError(
                f"{name}: only some events have a time of flight. That of {zeros:.0%} of its "
                f"{kind} prompts is exactly 0. Give each its tof_ps, or set recon.tof = false."
            )
        if tof_ps.std() < NARROWEST * fwhm_ps / FWHM_PER_SIGMA and others.min() < fwhm_ps / 2:
            raise InputError(
                f"{name}: its times of flight or data.tof_fwhm_ps are in the wrong unit. The "
                f"{kind} times have a FWHM of about {FWHM_PER_SIGMA * tof_ps.std():.3g}, which a "
                f"resolution of {fwhm_ps:g} ps cannot give. Give both in picoseconds."
            )
