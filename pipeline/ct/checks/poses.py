"""This module tests a scan's vectors against its data, and names the mistake that fits better.

Vectors in another order can describe a possible scanner all the same. Only the views then show it:
no image explains them, while one does under the vectors that were meant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.alignment.coarse import (
    Coarse,
    Reader,
    inner_pixels,
    merged_for,
    merged_views,
    spread_views,
)
from sinoflow.pipeline.ct.alignment.fitting import Weighting, fitted
from sinoflow.pipeline.ct.geometry import Geometry, geometry_with
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.vectors.checks import ORDER, checked_poses, row_named
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array

PIXELS, LONGEST, VIEWS, STEPS = 24**2, 36, 60, 14
FEWEST_VIEWS, FEWEST_CHANNELS = 8, 16
SUSPECT, POOR_FIT = 0.02, 0.06  # unexplained shares: to look for a cause, and to warn without one
CLEARLY_BETTER, ALIKE = 0.5, 1.3  # ratios between two such shares
STRAY, LEAST_STRAY = 4, 0.08  # one view's share: times the usual one, and at least
MOST_NAMED = 5
VIEWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class PosesTrial:
    """A coarse image that is fitted to a sample of the `used` views, and what it leaves of each."""

    coarse: Coarse
    used: Array
    data: Array  # of all the used views, in the sample's pixels
    image: Array
    unexplained: float

    @classmethod
    def of(cls, geometry: Geometry, read: Reader, used: Array) -> "PosesTrial | None":
        """Return the trial, or None if the scan is too small for one."""
        if len(used) < FEWEST_VIEWS or geometry.channels < FEWEST_CHANNELS:
            return None
        merged = merged_for(geometry, PIXELS, LONGEST)
        return cls._fitted(geometry, used, merged, merged_views(geometry, read, used, merged))

    @classmethod
    def _fitted(
        cls, geometry: Geometry, used: Array, merged: tuple[int, int], data: Array
    ) -> "PosesTrial":
        turns = np.clip(np.ptp(geometry.turned_deg) / 360 * geometry.is_helical, 1, 8)
        sample = spread_views(np.arange(len(used)), int(VIEWS * turns))
        coarse = Coarse.of(geometry, used[sample], merged, data[sample])
        weighting = Weighting(inner_pixels(*data.shape[1:]))
        terms = weighting(coarse.data)
        image, left = fitted(coarse, weighting, terms, STEPS)
        share = np.sqrt(_powers(left).mean() / _powers(terms).mean())
        return cls(
            coarse,
            used,
            data,
            image + np.zeros(coarse.grid.columns_shape, np.float32),
            float(share),
        )

    def under(self, geometry: Geometry) -> "PosesTrial":
        """Return the trial of the same views under another geometry."""
        return self._fitted(geometry, self.used, self.coarse.merged, self.data)

    def by_view(self) -> Array:
        """Return the unexplained share of each used view, against the power of an average one."""
        weighting, powers = Weighting(inner_pixels(*self.data.shape[1:])), []
        for first in range(0, len(self.used), VIEWS_AT_ONCE):
            some = slice(first, first + VIEWS_AT_ONCE)
            model = replace(self.coarse, views=self.used[some]).projector.forward(self.image)
            powers.append(_powers(weighting(self.data[some] - model)))
        return np.sqrt(np.concatenate(powers) / _powers(weighting(self.coarse.data)).mean())


def _powers(terms: Array) -> Array:
    return np.asarray(np.square(terms, dtype=float).sum(axis=(1, 2)) + 1e-300)


def about_order(
    trial: PosesTrial, framing: Framing, detector: tuple[int, int], key: str
) -> list[str]:
    """Name the mistake in the table of vectors with which the data fit clearly better.

    `detector` has the rows and channels that the table describes. `key` is "vectors" or
    "axis_tilt_deg", whichever gave the poses.
    """
    stated, fits = trial.coarse.stated, []
    for cure, other in (
        _mistakes(stated, framing, detector, key) if trial.unexplained > SUSPECT else ()
    ):
        try:
            fits.append((trial.under(other()).unexplained, cure))
        except InputError:  # those vectors describe no scanner
            continue
    least = min(fits, default=(np.inf, ""))[0]
    if least > CLEARLY_BETTER * trial.unexplained:
        return []
    first, *others = (cure for share, cure in fits if share < ALIKE * least)
    rows = f", {row_named(0)}, and all others" * (key == "vectors")
    alike = f" They fit as well, with a mirrored or turned image, if {others[0]}" if others else ""
    return [
        f"geometry.{key}{rows}: no image explains {trial.unexplained:.0%} of the views, so the "
        f"image is smeared. That falls to {least:.1%} if {first}{alike}"
    ]


def about_strays(trial: PosesTrial) -> list[str]:
    """Name the few rows whose views fit far worse than the others do."""
    shares = trial.by_view()
    strays = trial.used[shares > max(STRAY * np.median(shares), LEAST_STRAY)]
    if not len(strays):
        return []
    more = ", ".join(str(view + 1) for view in strays[1:MOST_NAMED])
    more += f" and {len(strays) - MOST_NAMED} more" * (len(strays) > MOST_NAMED)
    likewise = f" Nor do those of row{'s' * (len(strays) > 2)} {more}." * bool(more)
    return [
        f"geometry.vectors, {row_named(strays[0])}: its view does not fit the image that the "
        f"others give.{likewise} Check that the rows are in the order of the views, or leave those "
        "views out with data.skip_views."
    ]


def about_misfit(trial: PosesTrial, key: str) -> list[str]:
    """Warn of views that contradict each other for no cause that was found."""
    if trial.unexplained < POOR_FIT:
        return []
    cure = "Check the tilt, the angles and the distances."
    if key == "vectors":
        worst = row_named(trial.used[trial.by_view().argmax()])
        cure = f"The worst is {worst}. Check that the rows are in the order of the views. {ORDER}"
    return [
        f"geometry.{key}: no image explains {trial.unexplained:.0%} of the views, and none of the "
        f"usual mistakes fits much better. Unless the object moved, the poses are wrong. {cure}"
    ]


def _mistakes(
    geometry: Geometry, framing: Framing, detector: tuple[int, int], key: str
) -> Iterator[tuple[str, Callable[[], Geometry]]]:
    """Yield each usual mistake's cure, and what makes the cured scan. The likelier come first."""
    to_whole = framing.to_whole(geometry)
    whole, is_cone = to_whole @ geometry.poses.vectors, geometry.poses.is_cone

    def cured(order: list[int], signs: list[float]) -> Callable[[], Geometry]:
        return made(whole[:, order] * np.c_[signs])

    def made(vectors: Array) -> Callable[[], Geometry]:
        kept = np.linalg.inv(to_whole) @ vectors
        return lambda: geometry_with(checked_poses(kept, is_cone, *geometry.shape[1:], key))

    kept, swapped = [0, 1, 2, 3], [0, 1, 3, 2]
    yield "the rows run the other way: toggle data.flip_rows.", cured(kept, [1, 1, 1, -1])
    yield "the channels run the other way: toggle data.flip_channels.", cured(kept, [1, 1, -1, 1])
    both = "data.flip_rows and data.flip_channels"
    yield f"the views are upside down: toggle {both}.", cured(kept, [1, 1, -1, -1])
    if key != "vectors":
        yield (
            "the beam falls toward +z: reverse the tilt's sign.",
            made(whole * [1, 1, -1] * np.c_[[1, 1, 1, -1]]),
        )
        return
    yield "the table lists the last view first: reverse its rows.", made(whole[::-1])
    exchange = "the two steps are exchanged: put the step to the next channel first"
    yield f"{exchange}.", cured(swapped, [1, 1, 1, 1])
    yield f"{exchange}, and toggle data.flip_rows.", cured(swapped, [1, 1, 1, -1])
    yield f"{exchange}, and toggle data.flip_channels.", cured(swapped, [1, 1, -1, 1])
    yield f"{exchange}, and toggle {both}.", cured(swapped, [1, 1, -1, -1])
    if is_cone:
        yield (
            "the source and the detector's centre are exchanged: put the source first.",
            cured([1, 0, 2, 3], [1, 1, 1, 1]),
        )
    for factor, cure in (10, "multiply"), (0.1, "divide"):
        text = f"the steps have another unit than the places: {cure} them by 10."
        yield text, cured(kept, [1, 1, factor, factor])
    corners = whole.copy()
    corners[:, 1] += (np.array(detector[::-1]) - 1) / 2 @ whole[:, 2:]
    yield (
        "the table gives the first pixel's place: give the detector's centre instead.",
        made(corners),
    )
    along_path = geometry.poses.sorted_order()
    for order in (along_path, along_path[::-1]) if not geometry.poses.is_gradual else ():
        yield "the table's rows are out of order: sort them as the views are.", made(whole[order])
