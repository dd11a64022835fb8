"""Fits each channel's spectrum to a scan of a water cylinder, and finds that cylinder with it.

A channel's spectrum is the stated one behind more or less aluminium. That thickness is smooth along
the detector, and where no ray meets the water it follows the flat field. One stretch of all the
energies makes up for what is not known of the anode and the detector. It shows a wrong voltage too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.checks.cupping import BOWTIE_DROP
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.cylinder import Rays, rough_cylinder
from sinoflow.pipeline.ct.spectral.materials import material_named
from sinoflow.pipeline.ct.spectral.tube import Spectra, Tube
from sinoflow.pipeline.grid import Array

KNOTS = 24  # of the thickness, along the detector
EDGE_CHANNELS = 2.5  # rays nearer than this to the cylinder's edge are blurred, and left out
MOST_RAYS = 30_000
MOST_STRETCH = 2.5
NO_WALL_MM = 1e-3  # the first fit keeps the wall thinner than this
WALL_SHARES = 0, 0.05  # of the radius, from which the fit of the wall starts
MODEL_ERROR = 2e-4  # a misfit of this rms is worth one standard deviation of any of the guesses
#: Standard deviations of the guesses: the lean, the wall in mm, and the logarithm of the stretch.
LEAN_SPREAD, WALL_SPREAD_MM, STRETCH_SPREAD = 0.05, 10.0, 0.05
KNOT_SPREAD_MM, BOWTIE_SPREAD = 6.0, 0.3  # from knot to knot, and of the flat's share
_X, _Y, _RADIUS, _LEAN_X, _LEAN_Y, _WALL, _STRETCH, _FLAT = range(8)
_FILTERS = slice(_FLAT, None)


def fit_water(sinogram: Sinogram, tube: Tube) -> tuple[Spectra, dict[str, float]] | None:
    """Return the best fit, however poor, with its findings; or None if there is no cylinder."""
    from scipy.optimize import least_squares

    rays = Rays.of(sinogram)
    if not (rough := rough_cylinder(rays)):
        return None
    places_mm = rays.across_mm[0]
    model = _Model(tube, places_mm, log_flat(sinogram, places_mm))
    unknowns = model.guesses[0].copy()
    unknowns[[_X, _Y, _RADIUS, _WALL]] = rough[0].real, rough[0].imag, rough[1], NO_WALL_MM
    low, high = np.full(len(unknowns), -np.inf), np.full(len(unknowns), np.inf)
    low[[_RADIUS, _WALL, _STRETCH]] = 0.5 * rough[1], 0, -np.log(MOST_STRETCH)
    high[[_RADIUS, _WALL, _STRETCH]] = 2 * rough[1], 0.2 * rough[1], np.log(MOST_STRETCH)
    pitch_mm = (places_mm[1] - places_mm[0]) / sinogram.geometry.magnification
    is_measured = np.isfinite(rays.line_integrals)

    def is_within(margin_mm: float) -> Array:
        """Tell which rays were measured, and pass this far inside the present cylinder."""
        inner_mm = unknowns[_RADIUS] - max(margin_mm, EDGE_CHANNELS * pitch_mm)
        return np.asarray(is_measured & (abs(_miss_mm(rays, unknowns)) < inner_mm))

    def refined(first: Array, is_chosen: Array, count: int, most: Array) -> tuple[float, Array]:
        chosen = np.random.default_rng(0).permutation(np.argwhere(is_chosen))[:count]
        found = least_squares(
            model.residuals,
            first.clip(low, most),
            model.jacobian,
            (low, most),
            x_scale="jac",
            ftol=1e-4,
            max_nfev=60,
            args=(rays[tuple(chosen.T)],),
        )
        return found.cost, found.x

    def misfits_within() -> Array | None:
        if not (is_inside := is_within(0)).any():
            return None
        misfits = np.full(is_inside.shape, np.nan)
        misfits[is_inside] = model.misfits(unknowns, rays[is_inside])[0]
        return misfits

    is_deep, without_wall = is_within(0.15 * rough[1]), high.copy()
    if is_deep.sum() < 10 * len(unknowns):
        return None
    without_wall[_WALL] = NO_WALL_MM
    unknowns = refined(unknowns, is_deep, MOST_RAYS // 10, without_wall)[1]
    # The wall's inner edge has to be near its place before the fit can find it.
    trials = [unknowns + share * rough[1] * np.eye(len(unknowns))[_WALL] for share in WALL_SHARES]
    fits = (refined(own, is_within(0), MOST_RAYS // 5, high) for own in trials)
    unknowns = min(fits, key=lambda fit: fit[0])[1]
    if (residuals := misfits_within()) is None:
        return None
    is_sound = abs(residuals) < 6 * np.nanmedian(abs(residuals)) + 1e-3  # no bubble, no holder
    unknowns = refined(unknowns, is_sound, MOST_RAYS, high)[1]
    if (residuals := misfits_within()) is None:
        return None
    findings = _findings(rays, residuals, unknowns, pitch_mm)
    added_mm = model.thicknesses_mm(unknowns, np.zeros(1))
    findings |= {
        "added_al_mm": float(added_mm[0]),
        "energy_stretch": float(np.exp(unknowns[_STRETCH])),
    }
    shares = model.shares(unknowns, places_mm)[0]
    energies_kev = model.energies_kev * np.exp(unknowns[_STRETCH])
    first_mm, *_, last_mm = places_mm[np.isfinite(residuals).any(axis=0)].tolist()
    of_water = model.log_flat, (first_mm, last_mm)
    return Spectra(energies_kev, places_mm, shares, tube.is_integrating, *of_water), findings


def log_flat(sinogram: Sinogram, places_mm: Array) -> Array:
    """Return the logarithm of the flat field at these places: smooth, and with a peak of 0."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    geometry, blank = sinogram.geometry, sinogram.blank
    lit = np.flatnonzero((blank > 0).any(axis=1))
    levels = np.log(blank[lit].sum(axis=1, dtype=float) / (blank[lit] > 0).sum(axis=1))
    levels = gaussian_filter1d(
        median_filter(levels, 5, mode="nearest"), len(lit) / 100, mode="nearest"
    )
    return np.asarray(np.interp(places_mm, geometry.across_mm(lit), levels - levels.max()))


def _miss_mm(rays: Rays, unknowns: Array) -> Array:
    return rays.miss_mm(complex(*unknowns[[_X, _Y]]), complex(*unknowns[[_LEAN_X, _LEAN_Y]]))


@dataclass(frozen=True)
class _Model:
    """The line integrals of a water cylinder with an acrylic wall, and their derivatives."""

    tube: Tube
    places_mm: Array
    log_flat: Array

    @cached_property
    def _stated(self) -> Spectra:
        return self.tube.spectra(self.places_mm)

    @property
    def energies_kev(self) -> Array:
        return self._stated.energies_kev

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The logarithms of some energies, and of the attenuation of water, wall and filter."""
        energies_kev = np.geomspace(1, 800, 2000)
        named = (material_named(name) for name in ("water", "pmma", "Al"))
        return np.log(energies_kev), np.log([own.mu_per_mm(energies_kev) for own in named])

    def _mu_per_mm(self, log_stretch: float) -> Array:
        grid, tables = self._tables
        return np.exp([np.interp(np.log(self.energies_kev) + log_stretch, grid, t) for t in tables])

    @cached_property
    def _basis(self) -> Array:
        """The thickness in mm that each unknown adds at each place. The first follows the flat."""
        from scipy.interpolate import BSpline

        knots = np.pad(np.linspace(self.places_mm[0], self.places_mm[-1], KNOTS - 2), 3, "edge")
        filter_per_mm = self._stated.shares.mean(axis=0) @ self._mu_per_mm(0)[2]
        splines = BSpline.design_matrix(self.places_mm, knots, 3).toarray()
        return np.column_stack([-self.log_flat / filter_per_mm, splines])

    @cached_property
    def guesses(self) -> tuple[Array, Array]:
        """What is expected of the unknowns, and the matrix that weights a departure from that."""
        expected, count = np.zeros(_FLAT + 1 + KNOTS), _FLAT + 1
        has_bowtie = self.tube.bowtie is None and self.log_flat.min() < np.log(BOWTIE_DROP)
        expected[_FLAT] = has_bowtie
        spreads = [np.inf] * 3 + [LEAN_SPREAD] * 2 + [WALL_SPREAD_MM, STRETCH_SPREAD, BOWTIE_SPREAD]
        steps = np.diff(np.eye(len(expected))[count:], axis=0) / KNOT_SPREAD_MM
        return expected, np.vstack([np.eye(count, len(expected)) / np.c_[spreads], steps])

    def thicknesses_mm(self, unknowns: Array, across_mm: Array) -> Array:
        return np.asarray(np.interp(across_mm, self.places_mm, self._basis @ unknowns[_FILTERS]))

    def shares(self, unknowns: Array, across_mm: Array) -> tuple[Array, Array]:
        """Return the (place, energy) shares, and how their logarithms fall with the thickness."""
        added_mm, filter_per_mm = self.thicknesses_mm(unknowns, across_mm), self._mu_per_mm(0)[2]
        # Taking away more filter than there is must not raise energies that the tube never gave.
        softest = np.searchsorted(np.cumsum(self._stated.shares.mean(axis=0)), 0.02)
        capped = np.minimum(filter_per_mm, filter_per_mm[softest])
        rates = np.where(added_mm[:, None] < 0, capped, filter_per_mm)
        exponents = np.log(self._stated.shares + 1e-300) - added_mm[:, None] * rates
        shares = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True), rates

    def _paths_mm(self, unknowns: Array, rays: Rays) -> Array:
        miss_mm, radius_mm = _miss_mm(rays, unknowns), unknowns[_RADIUS]
        water_mm = rays.chords_mm(miss_mm, radius_mm - unknowns[_WALL])
        return np.column_stack([water_mm, rays.chords_mm(miss_mm, radius_mm) - water_mm])

    def misfits(self, unknowns: Array, rays: Rays) -> tuple[Array, Array]:
        """Return the model less the data, and each ray's spectrum behind the cylinder."""
        shares = self.shares(unknowns, self.places_mm)[0].astype(np.float32)
        exponents = self._paths_mm(unknowns, rays) @ self._mu_per_mm(unknowns[_STRETCH])[:2]
        behind = np.exp(-exponents.clip(0, 50).astype(np.float32))
        behind *= shares[np.searchsorted(self.places_mm, rays.across_mm)]
        signal = behind.sum(axis=1, dtype=float)
        return -np.log(signal) - rays.line_integrals, behind / signal[:, None]

    def residuals(self, unknowns: Array, rays: Rays) -> Array:
        misfits, (expected, weights) = self.misfits(unknowns, rays)[0], self.guesses
        return np.append(
            misfits / MODEL_ERROR / len(misfits) ** 0.5, weights @ (unknowns - expected)
        )

    def jacobian(self, unknowns: Array, rays: Rays) -> Array:
        behind, (shares, rates) = (
            self.misfits(unknowns, rays)[1],
            self.shares(unknowns, self.places_mm),
        )
        places, step = np.searchsorted(self.places_mm, rays.across_mm), 1e-4
        mu_per_mm, paths_mm = (
            self._mu_per_mm(unknowns[_STRETCH])[:2],
            self._paths_mm(unknowns, rays),
        )
        by_path, nudges = behind @ mu_per_mm.T, step * np.eye(len(unknowns))[:_STRETCH]
        changes = [by_path * (self._paths_mm(unknowns + own, rays) - paths_mm) for own in nudges]
        stretched = self._mu_per_mm(unknowns[_STRETCH] + step)[:2] - mu_per_mm
        changes.append(paths_mm * (behind @ stretched.T))
        by_filter = (
            np.einsum("re,re->r", behind, rates[places]) - (shares * rates).sum(axis=1)[places]
        )
        columns = np.hstack(
            [np.sum(changes, axis=2).T / step, by_filter[:, None] * self._basis[places]]
        )
        return np.vstack([columns / MODEL_ERROR / len(columns) ** 0.5, self.guesses[1]])


def _findings(rays: Rays, residuals: Array, unknowns: Array, pitch_mm: float) -> dict[str, float]:
    """Return the cylinder, and what the fit leaves as a share of the mean line integral.

    What a smooth function of the path and the channel would explain is the spectrum's fault, and
    the rest is the shape's. Noise is unlike from one view to the next, so it counts for neither.
    """
    is_known, radius_mm = np.isfinite(residuals), float(unknowns[_RADIUS])
    miss_mm, known = _miss_mm(rays, unknowns), rays[is_known]
    paths = known.chords_mm(miss_mm[is_known], radius_mm) / radius_mm - 1
    places = known.across_mm / abs(known.across_mm).max()
    smooth = np.polynomial.legendre.legvander2d(paths, places, (2, 6))
    explained = smooth @ np.linalg.lstsq(smooth, residuals[is_known], rcond=1e-4)[0]
    rest, level = residuals.copy(), float(known.line_integrals.mean())
    rest[is_known] -= explained
    beside = rays.line_integrals[abs(miss_mm) > radius_mm + 2 * EDGE_CHANNELS * pitch_mm]
    return {
        "water_x_mm": float(unknowns[_X]),
        "water_y_mm": float(unknowns[_Y]),
        "water_diameter_mm": 2 * radius_mm,
        "water_wall_mm": float(unknowns[_WALL]),
        "water_spectrum_misfit": float(np.sqrt(np.mean(explained**2)) / level),
        "water_shape_misfit": float(np.sqrt(max(np.nanmean(rest[1:] * rest[:-1]), 0)) / level),
        "water_shadowed_beside": float(np.mean(beside > 0.03 * level)) if beside.size else 0.0,
    }
