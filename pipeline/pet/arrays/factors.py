"""The factors of a line's mean trues, from the user's multiplicative sinograms and map."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.arguments import as_arguments, check_kind, numbers, shaped
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.arrays.scanner import Setup
from sinoflow.pipeline.pet.corrections.attenuation import Attenuation
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay, Sinogram, Timing
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.maps import Map, check_unit, place_map
from sinoflow.pipeline.pet.listmode.sensitivity import Resampling
from sinoflow.pipeline.pet.listmode.survival import both_survivals
from sinoflow.pipeline.pet.projector.choice import Projector

NO_CLOCK = Timing(0.0, 0.0)
ONE_SECOND = Decay().exposure(NO_CLOCK)  # the photon pairs from 1 mm³ at 1 Bq/mL


def sinograms_of(setup: Setup, given: object, name: str, kinds: list[str]) -> dict[str, Array]:
    """Return a sinogram for each of some types. They may hold NaN, and must not be changed.

    One that is `given` may be a number, or have axes of length 1. Several come as a dict by type.
    """
    if not isinstance(given, Mapping):
        if np.ndim(given := numbers(given, name)) and len(kinds) > 1:
            raise InvalidValue(f"{name}: give a dict with a sinogram for each of {kinds}.")
        return {kind: _sinogram(given, name, setup.shape(kind)) for kind in kinds}
    if not set(kinds) <= set(given) <= set(setup.lines):
        raise InvalidValue(
            f"{name} has the types {list(given)}, and the scanner has {list(setup.lines)}. Give a "
            f"sinogram for each of {kinds}."
        )
    return {k: _sinogram(given[k], f"{name}['{k}']", setup.shape(k)) for k in kinds}


def _sinogram(given: object, name: str, shape: tuple[int, int, int]) -> Array:
    with np.errstate(over="ignore"):
        values = numbers(given, name).astype(np.float32, copy=False)
    fits = values.ndim == 3 and all(n in (1, m) for n, m in zip(values.shape, shape, strict=True))
    if values.ndim and not fits:
        raise InvalidValue(
            f"{name} has shape {values.shape}, but the scanner's (view, radial bin, plane) "
            f"sinogram has {shape}."
        )
    check_not_negative(values, name)
    return np.broadcast_to(values, shape)


def check_not_negative(values: Array, name: str) -> None:
    """Refuse counts or factors that are negative or infinite."""
    low, high = (own.reduce(values, axis=None, initial=0) for own in (np.fmin, np.fmax))
    if low < 0 or high == np.inf:
        raise InvalidValue(
            f"{name} holds {low if low < 0 else high:g}, and must be finite and not negative. "
            "Subtract nothing from the prompts: randoms and scatter go into additive."
        )


@dataclass(frozen=True, eq=False)
class Factors:
    """What a user has given for the factors. Without anything they are those of ideal crystals."""

    setup: Setup
    multiplicative: dict[str, Array]
    body: Map | None
    """The attenuation map, on a grid about the scanner's axis."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        setup: Setup,
        kinds: list[str],
        multiplicative: object,
        mu_map: object,
        mu_grid: Grid | None,
        grid: Grid,
    ) -> "Factors":
        """Return the factors of some types. The map lies on `mu_grid`, or else on `grid`."""
        given = {}
        if multiplicative is not None:
            given = sinograms_of(setup, multiplicative, "multiplicative", kinds)
            if not any(np.fmax.reduce(own, axis=None) > 0 for own in given.values()):
                raise InvalidValue("multiplicative is 0 or NaN on every line. Give their factors.")
        if mu_map is None:
            if mu_grid is not None:
                raise InvalidValue("mu_grid is the grid of mu_map, and there is none. Give both.")
            return cls(setup, given, None)
        owner, grid = ("grid", grid) if mu_grid is None else ("mu_grid", mu_grid)
        check_kind(grid, Grid, "mu_grid")
        mu = shaped(mu_map, "mu_map", grid.shape, owner).astype(np.float32)
        if not np.isfinite(mu).all():
            raise InvalidValue("mu_map holds NaN or infinity. Give 1/mm, with 0 for air.")
        with as_arguments():
            warnings = check_unit(None, mu)
        body = place_map(Map(mu.clip(0), grid), setup.scanner, is_fine=True)
        if mu.max() > 0 and not body.within(setup.scanner).values.any():
            raise InvalidValue(f"mu_map lies outside the scanner. Check {owner}.centre_mm.")
        return cls(setup, given, body, tuple(warnings))

    @property
    def seen_body(self) -> Map | None:
        """The map, as fine as the sinograms' lines."""
        scanner = self.setup.scanner
        return place_map(self.body, scanner) if self.body and scanner.real else self.body

    def data_model(self, projector: Projector) -> DataModel:
        """Return a type's model for one second, as yet without counts or a background."""
        scanner, kind = self.setup.scanner, projector.lines.kind
        survival = Attenuation.of(projector.lines, scanner, self.seen_body)
        given = self.multiplicative.get(kind)
        if given is not None:  # it holds the shadows of the further arrays
            survival = replace(survival, obstacles={}, housing=None)
        return DataModel(
            scanner,
            projector,
            reader_of(np.broadcast_to(np.float32(0), self.setup.shape(kind))),
            Efficiency(np.ones(scanner.crystals)),
            ONE_SECOND,
            survival.of_views if survival.body or survival.obstacles else None,
            multiplicative=None if given is None else reader_of(given, 1 / ONE_SECOND),
        )

    def resampling(self, data_model: DataModel, grids: list[Grid]) -> Resampling | None:
        """Return the way from merged crystals' sensitivity to the image's, if they are merged."""
        if not self.setup.scanner.real:
            return None
        body, seen = self.body, self.seen_body
        survivals = both_survivals(body, seen, data_model) if body and seen else None
        return Resampling(grids, self.setup.radius_mm, *survivals or (None, None))


def reader_of(sinogram: Array, scale: float = 1) -> Sinogram:
    """Return a function that gives some views of a sinogram in memory, with 0 for NaN."""

    def read(views: Array) -> Array:
        values = sinogram[views]
        values[np.isnan(values)] = 0
        return values if scale == 1 else values * np.float32(scale)

    return read


def factors_in(data_model: DataModel, views: Array) -> Array:
    """Return some views of what turns a line integral into mean trues. Unused bins are 0."""
    lines = data_model.lines
    factors = np.zeros((len(views), lines.radial_bins, lines.planes), np.float32)
    block = data_model.block(views, crossing_only=False)
    factors[lines.has_pair(views)] = data_model.integral_factors(block)
    return factors


def factors_of_bins(data_model: DataModel, bins: Array) -> Array:
    """Return that factor for one line of each flat bin, without holding a whole sinogram.

    With a span or with merged crystals, the lines of a bin share its factor equally.
    """
    lines, order = data_model.lines, np.argsort(bins)
    rising, view_bins = bins[order], lines.radial_bins * lines.planes
    factors = np.zeros(len(bins), np.float32)
    members = np.diff(lines.plane_starts) * np.prod([*lines.a.merge, *lines.b.merge])

    def fill(views: Array) -> None:
        first = views[0] * view_bins
        start, stop = np.searchsorted(rising, [first, first + len(views) * view_bins])
        if stop > start:
            shares = factors_in(data_model, views) / members.astype(np.float32)
            factors[order[start:stop]] = shares.reshape(-1)[rising[start:stop] - first]

    spread(fill, [(views,) for views in lines.view_blocks(parts=cores())])
    return factors
