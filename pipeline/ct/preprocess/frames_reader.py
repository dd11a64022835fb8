"""This module reads a raw scan's frames as transmission, and sums each one up in a thumbnail."""

from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.preprocess import defects, saturation
from sinoflow.pipeline.ct.preprocess.photons import photons_per_count
from sinoflow.pipeline.ct.preprocess.plausibility import LARGEST_LINE_INTEGRAL, check_sizes
from sinoflow.pipeline.ct.preprocess.raw import ALL_ROWS, RawScan
from sinoflow.pipeline.ct.preprocess.zingers import HALO, Zingers, find_zingers
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.progress import Progress

PICKS = 12
BANDS, BINS = 4, 256  # of a thumbnail, at the most
FLAT_MARGIN = 1.03  # a flat that is not this far above the ceiling was clipped too
BLOCK_PIXELS = 1 << 21
# Line integrals that peak outside this range are in a unit of their own, or lose their digits in
# float32 transmission. They are scaled to a peak at which all rays weigh about the same.
USUAL_PEAKS, SCALED_PEAK = (0.1, LARGEST_LINE_INTEGRAL / 1.5), 0.5


@dataclass(frozen=True)
class Overview:
    """What one pass over all frames shows."""

    thumbnails: Array  # line integrals, as (frame, band, bin); NaN where nothing was measured
    output: Array  # the source's at each frame, as its own flat or `tube_ma` gives it
    zingers: Zingers


@dataclass(frozen=True)
class FramesReader:
    """A raw scan with what it takes to read a frame as transmission.

    `blank` is flat minus dark in counts, or for line integrals the bowtie's profile. It is (row,
    channel), as is the mask `unlit`.
    """

    raw: RawScan
    blank: Array
    unlit: Array
    raw_scale: float = 1.0  # a line integral as it is read, times this, is −ln(transmission)
    ceiling: float | None = None  # the count at which the detector saturates
    clipped_share: float = 0.0
    is_flat_clipped: bool = False  # the flat is saturated too, so that the air's level is unknown

    @classmethod
    def of(cls, raw: RawScan, finds_unlit: bool) -> "FramesReader":
        """Return the reader of a scan, from a few of its frames."""
        picks = np.array([raw.read(n, ALL_ROWS)[0] for n in _picks(raw)], np.float32)
        if raw.flat is None:
            sizes = abs(picks[(picks != 0) & np.isfinite(picks)])
            check_sizes(picks)
            peak = float(np.percentile(sizes, 99.9)) if sizes.size else 1.0
            scale = 1.0 if USUAL_PEAKS[0] < peak < USUAL_PEAKS[1] else SCALED_PEAK / peak
            blank = np.ones(picks.shape[1:], np.float32)
            blank *= 1 if raw.beam.bowtie is None else raw.beam.bowtie
            return cls(raw, blank, blank == 0, scale)
        blank = (raw.flat - raw.dark).astype(np.float32)
        unlit = ~(np.isfinite(blank) & (blank > 0))
        unlit |= defects.unlit_pixels(blank) if finds_unlit else False
        usual = np.median(blank[~unlit]) if not unlit.all() else 1
        ceiling = saturation.ceiling_of(picks)
        share = 0.0 if ceiling is None else float(np.mean(picks >= ceiling))
        is_clipped = bool(ceiling and np.nanpercentile(raw.flat, 90) < FLAT_MARGIN * ceiling)
        blank = np.where(unlit, usual, blank).astype(np.float32)
        return cls(raw, blank, unlit, 1, ceiling, share, is_clipped)

    def read(self, frames: Array, rows: slice = ALL_ROWS) -> tuple[Array, Array | None]:
        """Return (counts − dark − scatter) / blank as (frame, row, channel), at a steady source.

        The second array masks the saturated rays that are only estimated, if there are any.
        """
        raw = self.raw
        values = raw.read(frames, rows).astype(np.float32)
        if raw.flat is None:
            return np.exp(np.minimum(-self.raw_scale * values, LARGEST_LINE_INTEGRAL)), None
        is_clipped = values >= self.ceiling if self.ceiling and not self.is_flat_clipped else None
        values -= raw.dark_in(rows) + raw.scatter_in(frames, rows)
        values /= self.blank[rows]
        if raw.own_flats:
            own = self._own_flats(frames, rows)
            values /= np.where(own > 0, own, np.float32("nan"))
        elif raw.beam.output is not None:
            values /= raw.beam.output[frames, None, None].astype(np.float32)
        return (values, None) if is_clipped is None else saturation.unclipped(values, is_clipped)

    def overview(self, finds_zingers: bool, progress: Progress) -> Overview:
        """Read every frame once."""
        views, step = self.raw.views, max(BLOCK_PIXELS // self.blank.size, 4 * HALO)
        noise = self._noise() if finds_zingers and views > 2 * HALO else None
        blocks, parts = [(n, min(n + step, views), noise) for n in range(0, views, step)], []
        for n in range(0, len(blocks), cores()):
            progress(n, 4 * len(blocks), "survey")
            parts += spread(self._overview, blocks[n : n + cores()])
        return Overview(
            np.concatenate([part.thumbnails for part in parts]),
            np.concatenate([part.output for part in parts]),
            Zingers.joined([part.zingers for part in parts]),
        )

    def _own_flats(self, frames: Array, rows: slice) -> Array:
        assert self.raw.own_flats
        flats = self.raw.own_flats(frames, rows).astype(np.float32)
        return np.asarray((flats - self.raw.dark_in(rows)) / self.blank[rows], np.float32)

    def _noise(self) -> tuple[Array, float]:
        """Return a rough variance of each pixel's transmission in air, and the air's level."""
        picks = np.array([self.read(n)[0][0] for n in _picks(self.raw)])
        picks = np.where(np.isfinite(picks) & ~self.unlit, picks, np.nan)
        rows = slice(None, None, max(picks.size >> 18, 1))
        picks = picks[:, rows]
        gain = photons_per_count(np.log(picks.clip(1e-6)), picks * self.blank[rows])
        brightest = np.percentile(np.nan_to_num(picks), 98)
        return 1 / (gain * self.blank), 1.1 * max(float(brightest), 1)

    def _overview(self, start: int, stop: int, noise: tuple[Array, float] | None) -> Overview:
        halo = HALO * bool(noise)
        first, last = max(start - halo, 0), min(stop + halo, self.raw.views)
        own, found = (start - first, stop - first), []
        transmission = self.read(np.arange(first, last))[0]
        transmission[:, self.unlit] = np.nan
        stated = self.raw.beam.output
        output = np.ones(stop - start) if stated is None else stated[start:stop]
        if self.raw.own_flats:
            flats = self._own_flats(np.arange(first, last), ALL_ROWS)
            if noise:
                hit = find_zingers(flats, own, *noise)
                measured = transmission.flat[hit.places] * flats.flat[hit.places]
                found.append(replace(hit, transmissions=measured / hit.transmissions))
                found[0].repair(transmission)
            lit = flats[slice(*own), ~self.unlit]
            known_share = np.isfinite(lit).mean(axis=1, dtype=np.float32).clip(1e-30)
            output = np.nan_to_num(lit, posinf=0).mean(axis=1) / known_share
        if noise:
            found.append(find_zingers(transmission, own, *noise))
            found[-1].repair(transmission)
        zingers = Zingers.joined(found)
        zingers = replace(zingers, places=zingers.places + first * self.blank.size)
        return Overview(_thumbnails(transmission[slice(*own)]), output, zingers)


def _picks(raw: RawScan) -> Array:
    """Return a few frames over the scan, each in a row of its own."""
    used = np.flatnonzero(~raw.beam.is_skipped(raw.views))
    return np.unique(used[np.linspace(0, len(used) - 1, PICKS).astype(int)])[:, None]


def _thumbnails(transmission: Array) -> Array:
    """Return the logarithm of the mean of each bin's measured rays. The frames are spoilt."""
    _, rows, channels = transmission.shape
    bands = np.arange(rows) * min(rows, BANDS) // rows == np.arange(min(rows, BANDS))[:, None]
    starts = np.arange(0, channels, -(-channels // BINS))

    def sums(values: Array) -> Array:
        return np.asarray(np.add.reduceat(bands.astype(np.float32) @ values, starts, axis=2))

    is_measured = np.isfinite(transmission)
    if is_measured.all():
        is_measured = is_measured[:1]
    else:
        transmission[~is_measured] = 0
    with np.errstate(invalid="ignore"):
        means = sums(transmission) / sums(is_measured.astype(np.float32))
    return np.asarray(-np.log(means.clip(1e-6)))
