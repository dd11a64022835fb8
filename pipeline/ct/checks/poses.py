"""This module tests a scan's vectors against its data, and names the mistake that fits better.

Vectors in another order can describe a possible scanner all the same. Only the views then show it:
no image explains them, while one does under the vectors that were meant.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.alignment.coarse import (
    Coarse,
    Reader,
    helix_turns,
    inner_pixels,
    merged_for,
    merged_views,
)
from sinoflow.pipeline.ct.alignment.fitting import Weighting, fitted
from sinoflow.pipeline.ct.checks.diagnosis import DENSE
from sinoflow.pipeline.ct.geometry import Geometry, geometry_with
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.vectors.checks import ORDER, checked_poses, row_named
from sinoflow.pipeline.ct.vectors.poses import Poses, spread_views
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array

PIXELS, LONGEST = 32**2, 48  # the most merged pixels in a view of the trial, and along its side
VIEWS = 60  # to which its image is fitted, for each turn
STEPS = 18  # of conjugate gradients
SMOOTHING = 1.6  # σ in pixels, which hides how poorly such voxels model thin walls
FEWEST_VIEWS, FEWEST_CHANNELS = 8, 16
#: A *share* is the rms of what the image leaves of the views, over the rms of the views.
SUSPECT = 0.015  # from this share on, a cause is looked for
POOR_FIT = 0.06  # and from this one on there is a warning, even without a cause
CLEARLY_BETTER, ALIKE = 0.5, 1.3  # ratios between two shares
#: A *stray* view has so many times the median view's share, and at least the second number.
STRAY, LEAST_STRAY = 4, 0.08
#: A pose is off its path beyond so many pixels, and so many times the usual step.
OFF_PATH_PIXELS, OFF_PATH_RATIO = 2, 10
MOST_NAMED, MOST_SUSPECTS = 5, 200  # the strays that a warning lists, and those that are tested
MOST_TURNS = 8  # of a helix, by which the trial's views are multiplied
VIEWS_AT_ONCE = 256
#: For the signs on the two steps: what is wrong, and the keys that cure it.
_FLIPS = {
    (1, -1): ("the rows run the other way", "data.flip_rows"),
    (-1, 1): ("the channels run the other way", "data.flip_channels"),
    (-1, -1): ("the views are upside down", "data.flip_rows and data.flip_channels"),
}


@dataclass(frozen=True, eq=False)
class PosesTrial:
    """A coarse image that is fitted to a sample of the `used` views, and what it leaves of each."""

    coarse: Coarse
    used: Array
    data: Array  # of all the used views, in the sample's pixels
    image: Array
    unexplained: float  # the share that the image leaves of the sample
    is_dense: bool = False  # whether rays may be starved, which no image explains either

    @classmethod
    def of(
        cls, geometry: Geometry, read: Reader, used: Array, outline: Outline
    ) -> "PosesTrial | None":
        """Return the trial, or None if the scan is too small for one."""
        if len(used) < FEWEST_VIEWS or geometry.channels < FEWEST_CHANNELS:
            return None
        merged = merged_for(geometry, PIXELS, LONGEST)
        trial = cls._fitted(geometry, used, merged, merged_views(geometry, read, used, merged))
        return replace(trial, is_dense=bool(outline.by_channel[used].max() > DENSE))

    @classmethod
    def _fitted(
        cls, geometry: Geometry, used: Array, merged: tuple[int, int], data: Array
    ) -> "PosesTrial":
        turns = helix_turns(geometry, MOST_TURNS)
        sample = spread_views(np.arange(len(used)), int(VIEWS * turns))
        coarse = Coarse.of(geometry, used[sample], merged, data[sample])
        weighting = _weighting(data)
        terms = weighting(coarse.data)
        image, left = fitted(coarse, weighting, terms, STEPS)
        share = np.sqrt(_powers(left).mean() / _powers(terms).mean())
        return cls(coarse, used, data, image, float(share))

    def under(self, geometry: Geometry) -> "PosesTrial":
        """Return the trial of the same views under another geometry."""
        trial = self._fitted(geometry, self.used, self.coarse.merged, self.data)
        return replace(trial, is_dense=self.is_dense)

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """Return the (view, term) transforms of all used views, and of the image's projections."""
        weighting, count = _weighting(self.data), -(-len(self.used) // VIEWS_AT_ONCE)
        parts = (replace(self.coarse, views=some) for some in np.array_split(self.used, count))
        model = np.concatenate([weighting(own.projector.forward(self.image)) for own in parts])
        return weighting(self.data).reshape(len(model), -1), model.reshape(len(model), -1)

    def misfits(self, view: int | slice = slice(None)) -> Array:
        """Return the share left at each used view's pose: of its own data, or of one `view`'s."""
        data, model = self._terms
        return np.sqrt(_powers(data[view] - model) / _powers(data).mean())


def _weighting(data: Array) -> Weighting:
    return Weighting(inner_pixels(*data.shape[1:]), SMOOTHING)


def _powers(terms: Array) -> Array:
    """Return each view's sum of squares, which is never 0."""
    return np.asarray(np.square(terms, dtype=float).reshape(len(terms), -1).sum(axis=1) + 1e-300)


def about_order(
    trial: PosesTrial,
    stated: Geometry,
    rival: float,
    framing: Framing,
    detector: tuple[int, int],
    key: str,
) -> list[str]:
    """Name the mistake in the `stated` vectors without which the data fit clearly better.

    `rival` is the share that is left if the detector only moves a little. `detector` has the rows
    and channels that the vectors describe. `key` is "vectors" or "axis_tilt_deg".
    """
    if rival < SUSPECT:
        return []
    fits = {}
    for view, cure, vectors in _mistakes(stated, framing, detector, key):
        kept = np.linalg.inv(framing.to_whole(stated)) @ vectors
        with suppress(InputError):  # those vectors describe no scanner
            other = geometry_with(checked_poses(kept, stated.poses.is_cone, *stated.shape[1:], key))
            fits[view, cure] = trial.under(other).unexplained
    bar = CLEARLY_BETTER ** (1 + trial.is_dense) * min(rival, trial.unexplained)
    if (least := min(fits.values(), default=np.inf)) > bar:
        return []
    (view, cure), *others = (own for own, share in fits.items() if share < ALIKE * least)
    rows = f", {row_named(view)}, and others" if key == "vectors" else ""
    rivals = [own for _, own in others if own != cure]
    alike = f" They fit as well, but give another image, if {rivals[0]}." if rivals else ""
    return [
        f"geometry.{key}{rows}: no image explains {trial.unexplained:.1%} of the views, so the "
        f"image is smeared. That falls to {least:.1%} if {cure}.{alike}"
    ]


def about_strays(trial: PosesTrial) -> list[str]:
    """Name the few rows whose views fit far worse than the others do, but fit another row."""
    shares = trial.misfits()
    usual = float(np.median(shares))
    suspects = np.flatnonzero(shares > max(STRAY * usual, LEAST_STRAY))[:MOST_SUSPECTS]
    is_off = _off_the_path(trial.coarse.stated.poses)[trial.used] & (shares > STRAY / 2 * usual)
    if is_off.any() and usual < POOR_FIT * CLEARLY_BETTER:
        return [
            f"geometry.vectors, {row_named(trial.used[is_off.argmax()])}: this pose lies off the "
            "path of the rows around it, and its view does not fit there. Check its numbers."
        ]
    # A plate fits poorly where it is seen edge on, but no other pose explains that view better.
    fitting = {}
    for suspect in suspects.tolist():
        at_each_pose = trial.misfits(suspect)
        if at_each_pose.min() < min(shares[suspect] / STRAY * 1.5, STRAY * usual):
            fitting[suspect] = at_each_pose
    if not fitting or usual > POOR_FIT * CLEARLY_BETTER:
        return []
    strays = trial.used[list(fitting)]
    better = trial.used[next(iter(fitting.values())).argmin()]
    likewise = ""
    if len(strays) > 1:
        more = ", ".join(str(view + 1) for view in strays[1:MOST_NAMED])
        if len(strays) > MOST_NAMED:
            more += f" and {len(strays) - MOST_NAMED} more"
        rows = "rows" if len(strays) > 2 else "row"
        likewise = f" Other views that do not fit are in {rows} {more}."
    return [
        f"geometry.vectors, {row_named(strays[0])}: its view does not fit this pose, but that of "
        f"row {better + 1}.{likewise} Check the numbers there, and that the rows are in the order "
        "of the views. Or leave those views out with data.skip_views."
    ]


def about_misfit(trial: PosesTrial, key: str) -> list[str]:
    """Warn of views that contradict each other for no cause that was found."""
    if trial.unexplained < POOR_FIT * (1 + trial.is_dense):
        return []
    cure = "Check the tilt, the angles and the distances."
    if key == "vectors":
        worst = row_named(trial.used[trial.misfits().argmax()])
        cure = f"The worst is {worst}. Check that the rows are in the order of the views. {ORDER}"
    return [
        f"geometry.{key}: no image explains {trial.unexplained:.0%} of the views, and none of the "
        f"usual mistakes fits much better. Unless the object moved, the poses are wrong. {cure} "
        "If the views only shake, `--set calibrate.poses=true` cures it."
    ]


def _mistakes(
    geometry: Geometry, framing: Framing, detector: tuple[int, int], key: str
) -> Iterator[tuple[int, str, Array]]:
    """Yield the usual mistakes, the likelier first: the first view, the cure, and its vectors."""
    whole = framing.to_whole(geometry) @ geometry.poses.vectors
    for signs, (cause, keys) in _FLIPS.items():
        yield 0, f"{cause}: toggle {keys}", whole * np.c_[[1, 1, *signs]]
    if key != "vectors":
        tilt_deg = np.degrees(np.arcsin(geometry.poses.directions_at(np.zeros(3))[:, 2].mean()))
        for cure, meant_deg in (
            ("the beam is tilted the other way: reverse the sign", -tilt_deg),
            (
                "the angle is the one to the axis: give 90° less",
                np.copysign(90, tilt_deg) - tilt_deg,
            ),
        ):
            half = (meant_deg - tilt_deg) / 2  # in two steps, as one is limited to 90°
            yield (
                0,
                cure,
                framing.to_whole(geometry) @ geometry.tilted(half).tilted(half).poses.vectors,
            )
        return
    yield 0, "the table lists the last view first: reverse its rows", whole[::-1]
    cure = "the two steps are exchanged: put the step to the next channel first"
    exchanged = whole[:, [0, 1, 3, 2]]
    yield 0, cure, exchanged
    for signs, (_, keys) in _FLIPS.items():
        yield 0, f"{cure}, and toggle {keys}", exchanged * np.c_[[1, 1, *signs]]
    if geometry.poses.is_cone:
        cure = "the source and the detector's centre are exchanged: put the source first"
        yield 0, cure, whole[:, [1, 0, 2, 3]]
    for factor, verb in (10, "multiply"), (0.1, "divide"):
        cure = f"the steps have another unit than the places: {verb} them by 10"
        yield 0, cure, whole * np.c_[[1, 1, factor, factor]]
    centred = whole.copy()
    centred[:, 1] += (np.array(detector[::-1]) - 1) / 2 @ whole[:, 2:]
    # Any views fit better once half of each is all that overlaps, so the rays must meet better too.
    if (
        _aim_mm(replace(geometry.poses, vectors=centred))
        < _aim_mm(replace(geometry.poses, vectors=whole)) / 2
    ):
        yield (
            0,
            "the table has the first pixel's place: give the detector's centre instead",
            centred,
        )
    if geometry.poses.is_gradual:
        return
    along_path = geometry.poses.sorted_order()
    for order in along_path, along_path[::-1]:
        first = int((order != np.arange(len(order))).argmax())
        yield first, "the table's rows are out of order: sort them as the views are", whole[order]


def _aim_mm(poses: Poses) -> float:
    """Return the rms distance by which the rays through the detectors' centres miss their focus."""
    centres_mm = poses.vectors[:, 1]
    misses_mm = np.cross(poses.focus_mm - centres_mm, poses.directions_at(centres_mm))
    return float(np.sqrt(np.square(misses_mm).sum(axis=1).mean()))


def _off_the_path(poses: Poses) -> Array:
    """Return a mask of the views that lie far from where both their neighbours put them."""
    pixels = np.nan_to_num(poses.pixels_of(poses.focus_mm[None])[:, 0])
    off = np.linalg.norm(pixels - ndimage.median_filter(pixels, (3, 1), mode="nearest"), axis=1)
    usual = np.median(np.linalg.norm(np.diff(pixels, axis=0), axis=1))
    return np.asarray(off > max(OFF_PATH_PIXELS, OFF_PATH_RATIO * usual))
