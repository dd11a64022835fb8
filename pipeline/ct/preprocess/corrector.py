"""A corrector holds all that calibration found, and applies it to the views."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.frames_reader import FramesReader
from sinoflow.pipeline.ct.preprocess.interpolation import interpolate_bad_pixels, interpolate_gaps
from sinoflow.pipeline.ct.preprocess.photons import FEWEST_PHOTONS
from sinoflow.pipeline.ct.preprocess.raw import ALL_ROWS
from sinoflow.pipeline.ct.preprocess.zingers import Zingers
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.ct import Calibration

SURE_PHOTONS = 30  # where the neighbours count this many, a zero is a glitch
NEIGHBOUR_ROWS = 2  # on each side, from which a ray may be repaired
# Gaps are filled within fixed tiles of frames and rows, with a margin of rows around each.
TILE_PIXELS, TILE_ROWS, TILE_MARGIN = 1 << 20, 128, 32


@dataclass(frozen=True)
class Corrector:
    """The corrections of one scan. Arrays of pixels are (row, channel).

    A *frame* is what the detector recorded, and a *view* is a place on the source's path. They
    differ where a frame was lost, doubled or left out.
    """

    reader: FramesReader
    settings: Calibration
    zingers: Zingers
    frame_of: Array  # the frame of each view, or −1
    levels: Array  # each frame's transmission in air, as it is read
    frame_output: Array  # the source's output at each frame, with a mean of about 1
    blank: Array  # the count in air, at that mean output
    bad: Array
    stripes: Array | None = None  # a pixel reads a line integral p as stripe + (1 + slope) · p
    slopes: Array | None = None
    photons_per_count: float = 1.0
    log_scale: float = 1.0  # a corrected line integral, times this, is ln(blank / counts)
    fewest_photons: float = FEWEST_PHOTONS
    noise_variance: float = 0.0  # electronic, in photons²
    findings: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def blank_photons(self) -> Array:
        """Return the photons that each (row, channel) counts in air, or 0 for a bad pixel."""
        return np.asarray(self.blank * self.photons_per_count * ~self.bad, np.float32)

    @property
    def output(self) -> Array:
        """Return the factor on `blank_photons` at each view, which is 0 where there is no frame."""
        return np.where(self.frame_of < 0, 0, self.frame_output[self.frame_of]).astype(np.float32)

    def transmission(self, frames: Array, rows: slice = ALL_ROWS) -> tuple[Array, Array]:
        """Return some rising frames as (frame, row, channel), before the pixels' corrections.

        The second array has the flat places of the rays that are only estimated.
        """
        values, is_unsure = self.reader.read(frames, rows)
        zingers = self.zingers.within(frames, rows, self.blank.shape)
        zingers.repair(values)
        if (self.levels[frames] != 1).any():
            values /= self.levels[frames, None, None].astype(np.float32)
        clipped = [] if is_unsure is None else [np.flatnonzero(is_unsure)]
        return values, np.concatenate([zingers.places, *clipped])

    def corrected(self, views: Array, rows: slice = ALL_ROWS) -> tuple[Array, Array]:
        """Return some views' line integrals and primary photon counts, as (view, row, channel).

        The line integrals are finite everywhere. A ray that was not measured, or not soundly, has
        a count of NaN, and its line integral is interpolated.
        """
        frames, rows = self.frame_of[views], slice(*rows.indices(len(self.blank))[:2])
        if (frames >= 0).all():
            return self._with_gaps_filled(frames, rows)
        known = np.flatnonzero(self.frame_of >= 0)
        place = np.interp(views, known, np.arange(len(known)))
        ends = np.array([np.floor(place), np.ceil(place)], int)
        wanted, which = np.unique(ends, return_inverse=True)
        line_integrals, counts = self._with_gaps_filled(self.frame_of[known[wanted]], rows)
        low, high = which.reshape(ends.shape)
        share = (place % 1).astype(np.float32)[:, None, None]
        counts = np.where((frames >= 0)[:, None, None], counts[low], np.float32("nan"))
        return line_integrals[low] * (1 - share) + line_integrals[high] * share, counts

    def arrays(self, views: Array, rows: slice, with_scatter: bool) -> dict[str, Array]:
        """Return some rays' "line_integrals" and "counts", and if asked their "scatter"."""
        line_integrals, counts = self.corrected(views, rows)
        arrays = {"line_integrals": line_integrals, "counts": counts}
        if with_scatter:
            arrays["scatter"], frames = np.zeros_like(counts), self.frame_of[views]
            if (used := frames[frames >= 0]).size:
                scatter = self.reader.raw.scatter_in(used, rows)
                arrays["scatter"][frames >= 0] = scatter * np.float32(self.photons_per_count)
        return arrays

    def weights(self, views: Array, rows: slice) -> Array:
        """Return the user's weights as (view, row, channel). A view without a frame has 0."""
        weights, frames = (
            np.zeros((len(views), *self.blank[rows].shape), "f4"),
            self.frame_of[views],
        )
        if (used := frames[frames >= 0]).size:
            weights[frames >= 0] = self.reader.raw.weights_in(used, rows)
        return weights

    def _with_gaps_filled(self, frames: Array, rows: slice) -> tuple[Array, Array]:
        """Return corrected frames. A gap takes its value from its tile, whatever was asked for."""
        line_integrals, counts = self._corrected(frames, rows, fills_gaps=False)
        if not np.isnan(line_integrals.min()):
            return line_integrals, counts
        used, (height, channels) = self.frame_of[self.frame_of >= 0], self.blank.shape
        step = max(TILE_PIXELS // (min(height, TILE_ROWS + 2 * TILE_MARGIN) * channels), 1)
        tiles = np.searchsorted(used, frames) // step
        starts = range(rows.start // TILE_ROWS * TILE_ROWS, rows.stop, TILE_ROWS)
        for tile, start in product(np.unique(tiles).tolist(), starts):
            low, high = max(start, rows.start), min(start + TILE_ROWS, rows.stop)
            here = tiles == tile, slice(low - rows.start, high - rows.start)
            if np.isnan(line_integrals[here]).any():
                own = used[tile * step : (tile + 1) * step]
                band = slice(
                    max(start - TILE_MARGIN, 0), min(start + TILE_ROWS + TILE_MARGIN, height)
                )
                there = (
                    np.searchsorted(own, frames[here[0]]),
                    slice(low - band.start, high - band.start),
                )
                line_integrals[here] = self._corrected(own, band, fills_gaps=True)[0][there]
        return line_integrals, counts

    @cached_property
    def _nearest_good_rows(self) -> Array:
        """For each row, itself, or the nearest that has a good pixel if it has none."""
        rows, alive = np.arange(len(self.bad)), np.flatnonzero(~self.bad.all(axis=1))
        return alive[np.rint(np.interp(rows, alive, np.arange(len(alive))) - 1e-6).astype(int)]

    def _with_neighbours(self, rows: slice, margin: int) -> slice:
        """Return the rows with a margin, and with those that stand in for any dead ones."""
        first, stop = max(rows.start - margin, 0), rows.stop + margin
        good = self._nearest_good_rows[first:stop]
        return slice(min(first, int(good[0])), max(stop, int(good[-1]) + 1))

    def _corrected(
        self, frames: Array, wanted: slice, fills_gaps: bool, margin: int = 0
    ) -> tuple[Array, Array]:
        """Read the rows beside those that are wanted only if a dark ray needs its neighbours."""
        rows, raw_scale = self._with_neighbours(wanted, margin), self.reader.raw_scale
        output, bad = self.frame_output[frames, None, None].astype(np.float32), self.bad[rows]
        photons = self.blank[rows] * np.float32(self.photons_per_count)
        transmission, unsure = self.transmission(frames, rows)
        if bad.any():
            transmission = interpolate_bad_pixels(transmission, bad)
        if self.stripes is not None:
            transmission *= np.exp(self.stripes[rows])
        if self.slopes is not None:
            is_sloped = self.slopes[rows] != 0
            own, power = transmission[:, is_sloped], 1 / (1 + self.slopes[rows][is_sloped])
            transmission[:, is_sloped] = np.sign(own) * abs(own) ** power
        floored, gaps = transmission, None
        floor = self.fewest_photons / (photons.min() * output.min())
        if not floor <= transmission.min() <= transmission.max() < np.inf:
            if not margin and len(bad) < len(self.bad):
                return self._corrected(frames, wanted, fills_gaps, NEIGHBOUR_ROWS)
            gaps = ~np.isfinite(transmission)
            transmission, floored = _without_glitches(
                np.where(gaps, 0, transmission), photons * output, self.fewest_photons
            )
        line_integrals = np.log(floored)
        line_integrals *= -1 / raw_scale
        if gaps is not None:
            transmission[gaps] = np.nan
            if fills_gaps:
                line_integrals = interpolate_gaps(line_integrals, gaps)
            else:
                line_integrals[gaps] = np.nan
        if self.settings.hardening:
            linear = linearised(self.settings, line_integrals).astype(np.float32)
            exponent = raw_scale * line_integrals - self.log_scale * linear
            line_integrals, transmission = linear, transmission * np.exp(exponent)
        transmission *= photons * ~bad
        if (output != 1).any():
            transmission *= output
        transmission.flat[unsure] = np.nan
        own_rows = slice(wanted.start - rows.start, wanted.stop - rows.start)
        return line_integrals[:, own_rows], transmission[:, own_rows]


def linearised(settings: Calibration, line_integrals: Array) -> Array:
    """Return c1 p + c2 p² + ..., which corrects the line integrals p for beam hardening."""
    assert settings.hardening != "auto"
    return np.asarray(np.polyval([*settings.hardening[::-1], 0], line_integrals))


def _without_glitches(transmission: Array, photons: Array, fewest: float) -> tuple[Array, Array]:
    """Return the transmission with zeros among bright neighbours replaced by their mean.

    The second array is for the logarithm. In it, starved rays take the local mean, and no ray has
    under `fewest` photons.
    """
    lit = transmission * photons >= fewest
    size = 1, min(3, transmission.shape[1]), 5
    mean = ndimage.uniform_filter(transmission, size)
    share = ndimage.uniform_filter(lit.astype(np.float32), size)
    lit_mean = ndimage.uniform_filter(transmission * lit, size) / np.maximum(share, 1e-3)
    glitch = ~lit & (share > 0.5) & (lit_mean * photons > SURE_PHOTONS)
    transmission = np.where(glitch, lit_mean, transmission)
    return transmission, np.where(lit | glitch, transmission, mean).clip(fewest / photons)
