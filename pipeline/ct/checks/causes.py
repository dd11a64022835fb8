"""Each cause is one way in which a spec can be wrong, with the words that tell how to cure it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.grid import Array

WIDEST_FAN_RAD = np.radians(55)


@dataclass(frozen=True)
class Cause:
    """A family of geometries, each of which follows from the stated one by a number."""

    name: str
    trials: Array  # numbers to try, rising; the best is refined between its neighbours
    applied: Callable[[float], Geometry]
    matters: Callable[[float], bool]  # whether the image would show a mistake of this size
    message: Callable[[float], str]


def causes_of(geometry: Geometry, whole: Geometry, listed: Collection[str]) -> Iterator[Cause]:
    """Yield the mistakes in the path that could show in the data.

    `geometry` has the views that are tested, and `whole` all of them. `listed` names the keys of
    [geometry] that are lists, and so cannot be cured by `--set`.
    """
    turned = np.unwrap(geometry.angles_deg, period=360)
    steps = np.diff(np.unwrap(whole.angles_deg, period=360))
    step_deg = None if "angles_deg" in listed else float(np.median(steps))

    def with_steps(factor: float) -> Geometry:
        # A spec's feed is for each turn, so the table's travel follows the angles.
        z_mm = geometry.z_mm * (1 if "z_mm" in listed else abs(factor))
        return replace(geometry, angles_deg=turned * factor, z_mm=z_mm)

    if geometry.beam != "parallel":
        yield Cause("sense", np.array([-1.0]), with_steps, bool, partial(_about_sense, step_deg))
    if (steps > 0).all() or (steps < 0).all():
        span_deg = float(abs(steps.sum()))
        # A step is most often wrong by a turn's worth, which makes a narrow dip.
        arcs_deg = np.outer([180, 360], [1, 1 - 1 / whole.views]).ravel()
        usual = arcs_deg / span_deg if not whole.is_helical else []
        yield Cause(
            "step",
            np.unique([*np.geomspace(0.4, 2.5, 21), *(f for f in usual if 0.2 < f < 5)]),
            with_steps,
            lambda factor: abs(factor - 1) * min(span_deg, 720) > 1.5,
            partial(_about_step, float(abs(steps).mean()), step_deg, whole.views),
        )
    if geometry.beam != "parallel":
        fan_rad = abs(geometry.fan_rad(np.array([0, geometry.channels - 1]))).max()
        factors = np.geomspace(0.125, 8, 13)
        yield Cause(
            "distances",
            factors[(fan_rad / factors < WIDEST_FAN_RAD) | (factors >= 1)],
            partial(_with_distances, geometry),
            lambda factor: abs(1 / factor - 1) * fan_rad > np.radians(1) and abs(factor - 1) > 0.1,
            partial(_about_distances, geometry),
        )
    if geometry.is_helical:
        yield Cause(
            "feed",
            np.array([-2, -1.4, -1, -0.7, -0.5, 0.3, 0.5, 0.7, 0.85, 1, 1.2, 1.4, 2, 3]),
            lambda factor: replace(geometry, z_mm=geometry.z_mm * factor),
            lambda factor: abs(factor - 1) > 0.1,
            partial(_about_feed, whole, "z_mm" in listed),
        )


def offset_cause(geometry: Geometry, framing: Framing) -> Cause:
    """Return the cause that conjugate rays test by themselves, where a scan has any."""
    offset = geometry.channel_offset

    def message(found: float) -> str:
        return (
            f"geometry.channel_offset: the data fit about {framing.spec_offset(found):.1f}, not "
            f"{framing.spec_offset(offset):g}. `--set geometry.channel_offset="
            f"{framing.spec_offset(found):.1f}` comes near, and `sinoflow look` shows the rest."
        )

    return Cause(
        "offset",
        np.linspace(-0.3, 0.3, 13) * geometry.channels,
        geometry.with_offset,
        lambda found: abs(found - offset) > 1,
        message,
    )


def ranked(
    causes: list[Cause], cost: Callable[[Geometry], float], bar: float
) -> list[tuple[float, Cause, float]]:
    """Return the least cost of each cause and its number, best first, if that number matters.

    A cause is not refined if its trials show that it will stay far above the `bar`.
    """
    found = []
    for cause in causes:
        least, value = least_of(partial(_cost_of, cause, cost), cause.trials, 3 * bar)
        if np.isfinite(least) and cause.matters(value):
            found.append((least, cause, value))
    # The sense has no number to tune, so it is the likelier cause where two fit about alike.
    return sorted(found, key=lambda fit: fit[0] * (1 if len(fit[1].trials) == 1 else 1.2))


def _cost_of(cause: Cause, cost: Callable[[Geometry], float], number: float) -> float:
    return cost(cause.applied(number))


def least_of(
    cost: Callable[[float], float], trials: Array, bar: float = np.inf
) -> tuple[float, float]:
    """Return the least cost and where it lies, or infinity if that is at an end of the trials."""
    costs = np.nan_to_num([cost(number) for number in trials], nan=np.inf, posinf=np.inf)
    at = int(costs.argmin())
    if len(trials) == 1 or costs[at] > bar:
        return float(costs[at]), float(trials[at])
    if at in (0, len(trials) - 1) or not np.isfinite(costs[at]):
        return np.inf, float(trials[at])
    low, high = trials[at - 1], trials[at + 1]
    found = optimize.minimize_scalar(
        lambda number: np.nan_to_num(cost(number), nan=9),
        bounds=(low, high),
        options={"xatol": (high - low) / 400, "maxiter": 14},
    )
    return min((float(found.fun), float(found.x)), (float(costs[at]), float(trials[at])))


def _with_distances(geometry: Geometry, factor: float) -> Geometry:
    return replace(
        geometry,
        source_to_axis_mm=geometry.source_to_axis_mm * factor,
        source_to_detector_mm=geometry.source_to_detector_mm * factor,
    )


def _about_sense(step_deg: float | None, _: float) -> str:
    key = "angles_deg" if step_deg is None else "angle_step_deg"
    cure = (
        "Reverse the sign of the angles."
        if step_deg is None
        else f"`--set geometry.angle_step_deg={-step_deg:.10g}` cures it."
    )
    return (
        f"geometry.{key}: the scan turns the other way, so the image is smeared. {cure} Toggling "
        "data.flip_channels does too, and gives the mirror image."
    )


def _about_step(stated_deg: float, step_deg: float | None, views: int, factor: float) -> str:
    found_deg = float(f"{stated_deg * factor:.4g}")
    for count in views, views - 1, round(360 / found_deg):
        halves = max(round(found_deg * count / 180), 1)
        if abs(found_deg * count - 180 * halves) < 0.5 * min(found_deg, 1) * halves:
            found_deg = 180 * halves / count
            break
    cure = (
        f"Multiply the angles by {found_deg / stated_deg:.6g}."
        if step_deg is None
        else f"`--set geometry.angle_step_deg={np.sign(step_deg) * found_deg:.10g}` cures it."
    )
    return (
        f"geometry.{'angles_deg' if step_deg is None else 'angle_step_deg'}: the data fit an angle "
        f"step of {found_deg:.4g}°, not {stated_deg:.4g}°, so the image is smeared. {cure}"
    )


def _about_distances(geometry: Geometry, factor: float) -> str:
    stated_mm = geometry.source_to_detector_mm
    cure = f"--set geometry.source_to_detector_mm={stated_mm * factor:.4g}"
    if stated_mm * factor < geometry.source_to_axis_mm:
        cure += f" --set geometry.source_to_axis_mm={geometry.source_to_axis_mm * factor:.4g}"
    return (
        f"geometry.source_to_detector_mm: the data fit a distance of about {stated_mm * factor:.3g}"
        f" mm, not {stated_mm:g}, or else a channel_mm {1 / factor:.3g} times as large. If the "
        f"pitch is right, `{cure}` cures it. Measure both distances from the source."
    )


def _about_feed(geometry: Geometry, is_listed: bool, factor: float) -> str:
    is_reversed = abs(factor + 1) < 0.15
    factor = -1 if is_reversed else factor
    turns = np.ptp(np.unwrap(geometry.angles_deg, period=360)) / 360
    feed_mm = (geometry.z_mm[-1] - geometry.z_mm[0]) / turns
    cure = (
        f"Multiply geometry.z_mm by {factor:.3g}."
        if is_listed
        else f"`--set geometry.feed_mm_per_turn={feed_mm * factor:.4g}` cures it."
    )
    found = (
        "the table moves the other way, or else the rows are in reverse (data.flip_rows)"
        if is_reversed
        else f"the data fit a feed of about {feed_mm * factor:.3g} mm a turn, not {feed_mm:.4g}, "
        "unless row_mm or source_to_axis_mm is wrong"
    )
    return f"geometry.{'z_mm' if is_listed else 'feed_mm_per_turn'}: {found}. {cure}"
