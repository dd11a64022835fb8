"""The insert's pose, estimated from a scan of point or line sources.

The scanner's own coincidences say where the sources are. The pose is then the rigid motion that
brings the insert's lines of response closest to them, by robust least squares.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of
from sinoflow.pipeline.pet.projector.apertures import measure_apertures
from sinoflow.pipeline.pet.sorting import check_crystals
from sinoflow.pipeline.spec.pet_scanner import Pose

MOST_EVENTS, FEWEST_EVENTS = 100_000, 500  # of each type
APART_MM = 15  # the least distance between two sources
LARGEST_STANDARD_ERROR = (
    0.3  # a standard error, in mm or degrees, above which a parameter is left at 0
)
PARAMETERS = ("shift x", "shift y", "shift z", "rotation x", "rotation y", "rotation z")


@dataclass(frozen=True)
class PoseFit:
    """An estimated pose, its errors, and the number of sources that it rests on."""

    pose: Pose
    errors: tuple[float, ...]
    """The standard errors from counting alone, in mm or degrees, in the order of PARAMETERS."""
    sources: int

    @property
    def undetermined(self) -> list[str]:
        """The names of the parameters that the scan does not fix, and that are left at 0."""
        return [
            name
            for name, error in zip(PARAMETERS, self.errors, strict=True)
            if error > LARGEST_STANDARD_ERROR
        ]


def estimate_pose(
    chunks: Iterable[Events], scanner: Scanner, lines_along_z: bool, name: object
) -> PoseFit:
    """Return the insert's pose relative to the scanner as given.

    The insert must be given within about 8 mm of where it is. `name` names the scan in errors.
    """
    insert = scanner.insert
    assert insert
    crystals = _collect(chunks, scanner, name)
    pitch_mm = scanner.detectors[0].crystal_mm[0]
    sources = _find_sources(_rays(scanner, "SS", crystals["SS"]), lines_along_z, pitch_mm, name)
    both = np.concatenate([crystals["II"], crystals["IS"]])
    on_insert = (scanner.places[both, 0] == 1)[..., None]
    found, free = np.zeros(6), np.full(6, True)
    for gate_mm in 3 * pitch_mm, 1.5 * pitch_mm, pitch_mm:
        # Where a photon stops in a crystal depends on the way it comes, so the rays are redone.
        moved = Scanner((scanner.detectors[0], insert.moved(_pose(found))))
        rays = np.concatenate([_rays(moved, kind, crystals[kind]) for kind in ("II", "IS")])
        unposed_mm = (
            _rotation(found).inv().apply(rays.reshape(-1, 3) - insert.centre_mm - found[:3])
        )
        nearest, used = _assign(rays, sources, gate_mm)
        if used.sum() < FEWEST_EVENTS:
            raise InputError(
                f"{name}: too few of the insert's lines pass the sources. Check [scanner]."
            )
        held = (
            rays[used],
            unposed_mm.reshape(rays.shape)[used],
            on_insert[used],
            sources[nearest[used]],
        )

        def residuals_of(x: Array, held: tuple[Array, ...] = held) -> Array:
            rays, unposed_mm, moves, targets = held
            points = unposed_mm @ _rotation(x).as_matrix().T + insert.centre_mm + x[:3]
            return _residuals_mm(np.where(moves, points, rays), targets)

        errors = _fit(residuals_of, found, np.full(6, True), gate_mm / 2, 0)[1]
        free &= errors < LARGEST_STANDARD_ERROR
        found = _fit(residuals_of, found * free, free, gate_mm / 2, 6)[0]
    return PoseFit(_pose(found.round(3)), tuple(errors.round(4).tolist()), len(sources))


def _pose(x: Array) -> Pose:
    return Pose(shift_mm=tuple(x[:3].tolist()), rotation_deg=tuple(x[3:].tolist()))


def _rotation(x: Array) -> Rotation:
    return Rotation.from_euler("xyz", x[3:], degrees=True)


def _collect(chunks: Iterable[Events], scanner: Scanner, name: object) -> dict[str, Array]:
    """Return each type's prompts as (event, 2) crystal numbers, with the insert's crystal first."""
    kept, seen = {kind: np.zeros((0, 2), int) for kind in scanner.types}, 0
    for chunk in chunks:
        check_crystals(chunk, scanner.crystals, name, seen)
        seen += len(chunk)
        pairs = np.stack([chunk.crystal_a, chunk.crystal_b], axis=1)[~chunk.delayed]
        arrays, _, columns = np.moveaxis(scanner.places[pairs], -1, 0)
        pairs = np.where(arrays[:, :1] < arrays[:, 1:], pairs[:, ::-1], pairs)
        for kind in scanner.types:
            own = (arrays.sum(axis=1) == sum(arrays_of(kind))) & (
                (kind == "IS") | (columns[:, 0] != columns[:, 1])
            )
            kept[kind] = np.concatenate([kept[kind], pairs[own]])[:MOST_EVENTS]
        if all(len(pairs) == MOST_EVENTS for pairs in kept.values()):
            break
    if min(len(kept["SS"]), len(kept["IS"])) < FEWEST_EVENTS:
        raise InputError(f"{name} has too few SS or IS events to align with. Scan for longer.")
    return kept


def _rays(scanner: Scanner, kind: str, crystals: Array) -> Array:
    """Return each event's two mean points of interaction in mm, as (event, 2, 3)."""
    a, b = (scanner.detectors[index] for index in arrays_of(kind))
    rings, columns = scanner.places[crystals, 1], scanner.places[crystals, 2]
    pairs, pair_of = np.unique(columns, axis=0, return_inverse=True)
    none = np.zeros(1, int)
    ends = measure_apertures(Lines(kind, a, b, pairs, none, none, none))[pair_of.ravel()]
    rays = np.stack([d.centres_mm()[rings[:, n], columns[:, n]] for n, d in enumerate((a, b))], 1)
    for n, d in enumerate((a, b)):
        rays[:, n, :2] += ends[:, n, :2] - d.columns[columns[:, n], :2]
    return rays


def _residuals_mm(rays: Array, sources: Array) -> Array:
    """Return how far each ray passes from its source in mm, as (ray, 3) or, for lines, (ray, 1).

    A source is a point (x, y, z), or a line given by its x and y at z = 0, dx/dz and dy/dz.
    """
    direction = rays[:, 1] - rays[:, 0]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    if sources.shape[-1] == 3:
        return np.cross(direction, sources - rays[:, 0])
    zero = np.zeros((*sources.shape[:-1], 1))
    normal = np.cross(direction, np.concatenate([sources[..., 2:], zero + 1], axis=-1))
    apart = np.concatenate([sources[..., :2], zero], axis=-1) - rays[:, 0]
    return (normal * apart).sum(axis=1, keepdims=True) / np.linalg.norm(
        normal, axis=1, keepdims=True
    )


def _assign(rays: Array, sources: Array, gate_mm: float) -> tuple[Array, Array]:
    """Return each ray's nearest source, and whether that alone lies within `gate_mm` of it."""
    distances_mm = np.stack(
        [np.linalg.norm(_residuals_mm(rays, source), axis=1) for source in sources]
    )
    return distances_mm.argmin(axis=0), (distances_mm < gate_mm).sum(axis=0) == 1


def _fit(
    residuals_of: Callable[[Array], Array], start: Array, free: Array, scale_mm: float, steps: int
) -> tuple[Array, Array]:
    """Return the parameters that minimise the residuals, and their standard errors.

    The method is Gauss-Newton with Cauchy weights, which discount scattered events. Only the `free`
    parameters move.
    """
    x = start.astype(float)
    residuals = residuals_of(x)
    jacobian = np.stack(
        [(residuals_of(x + 1e-4 * unit) - residuals) / 1e-4 for unit in np.eye(len(x))[free]],
        axis=-1,
    )
    jacobian = jacobian.reshape(residuals.size, -1)
    for step in range(steps + 1):
        weights = np.repeat(1 / (1 + (residuals**2).sum(axis=1) / scale_mm**2), residuals.shape[1])
        inverse = np.linalg.inv(
            jacobian.T @ (weights[:, None] * jacobian) + 1e-3 * np.eye(free.sum())
        )
        if step < steps:
            x[free] -= inverse @ (jacobian.T @ (weights * residuals.ravel()))
            residuals = residuals_of(x)
    return x, np.sqrt(np.diag(inverse) * np.mean(residuals**2))


def _find_sources(rays: Array, lines_along_z: bool, pitch_mm: float, name: object) -> Array:
    """Return the sources in the form that `_residuals_mm` takes, from the rays of SS events.

    Two rays from one source nearly meet there, and other rays seldom do. So the meeting points vote
    for the sources' places, which a fit then refines.
    """
    random = np.random.default_rng(0)
    one, other = rays[random.integers(len(rays), size=(2, 1_000_000))]
    u, v, apart = one[:, 1] - one[:, 0], other[:, 1] - other[:, 0], other[:, 0] - one[:, 0]
    normal = np.cross(u, v)
    square = (normal**2).sum(axis=1) + 1e-30
    meet = (apart * normal).sum(axis=1) ** 2 < square * (pitch_mm / 2) ** 2
    meet &= square > 0.25 * (u**2).sum(axis=1) * (v**2).sum(axis=1)
    t = (np.cross(apart, v) * normal).sum(axis=1) / square
    points_mm = (one[:, 0] + t[:, None] * u)[meet & (t > 0) & (t < 1), : 2 if lines_along_z else 3]
    low_mm = points_mm.min(axis=0, initial=0)
    cells = ((points_mm - low_mm) / pitch_mm).astype(int)
    votes = np.zeros(cells.max(axis=0, initial=0) + 1)
    np.add.at(votes, tuple(cells.T), 1)
    # Rays from two different sources cross over a broad region, but a source makes a sharp peak.
    sharp = ndimage.gaussian_filter(votes, 0.7) - 2 * ndimage.gaussian_filter(votes, 2.0) / 1.5
    peaks = sharp == ndimage.maximum_filter(sharp, 2 * int(APART_MM / pitch_mm) - 1)
    peaks &= sharp > max(0.04 * sharp.max(), 5)
    if not peaks.any() or peaks.sum() > 100:
        raise InputError(
            f"{name} shows no distinct sources. Give a scan of a few points or lines in air."
        )
    sources = low_mm + (np.argwhere(peaks) + 0.5) * pitch_mm
    if lines_along_z:
        sources = np.hstack([sources, 0 * sources])
    for gate_mm in 2 * pitch_mm, 1.25 * pitch_mm:
        nearest, used = _assign(rays, sources, gate_mm)
        fitted = []
        for n, source in enumerate(sources):
            if len(own := rays[used & (nearest == n)]) > max(50, 0.05 * used.sum() / len(sources)):
                free = np.full(len(source), True)
                fitted.append(_fit(partial(_residuals_mm, own), source, free, gate_mm / 2, 6)[0])
        if not fitted:
            raise InputError(f"{name}: too few lines pass each source. Scan for longer.")
        sources = np.array(fitted)
    return sources
