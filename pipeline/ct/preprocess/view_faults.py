"""This module finds the views that were blocked, spoilt, lost or doubled.

It works on the thumbnails of `air.py`, in the order in which the source passed them. Each test
looks for a sudden change, since a turning object changes its projection gradually.
"""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

DARK = np.log(10)  # by how much a blocked view's brightest part is darker than usual
SUDDEN = np.log(3)
POST = 1.0  # the least line integral of something that blocks the beam
FEWEST_VIEWS = 12
COARSE_BINS = 20


def blocked_views(thumbnails: Array, is_helical: bool) -> Array:
    """Return a mask of the views that something hid, wholly or from one side, or that are empty."""
    if len(thumbnails) < FEWEST_VIEWS:
        return np.zeros(len(thumbnails), bool)
    filled = _filled(thumbnails)
    views = filled.reshape(len(filled), -1)
    lowest = np.sort(views, axis=1)[:, views.shape[1] // 33]
    depth = lowest - np.percentile(lowest, 10)
    is_dark = _sudden_runs(depth > DARK, abs(np.diff(depth)) > SUDDEN, 2)
    if is_helical:
        return is_dark
    # The sum of a view's line integrals is the object's mass, and hardly changes as it turns.
    mass = views.mean(axis=1) - lowest
    usual = np.median(mass[~is_dark])
    scatter = np.median(abs(mass[~is_dark] - usual))
    if usual < 10 * scatter:
        return is_dark
    profiles = filled.mean(axis=1) - lowest[:, None]
    ends = profiles[:, [0, -1]]
    peak = np.median(profiles[~is_dark].max(axis=1))
    is_entered = (ends - np.median(ends[~is_dark], axis=0)).max(axis=1) > max(0.25 * peak, POST)
    is_heavy = is_entered & (mass > 1.03 * usual + 6 * scatter)
    seeds = is_dark | is_heavy & (mass > 1.5 * usual)
    is_faint = (mass < 0.2 * usual) & (profiles.max(axis=1) < 0.3 * peak)
    is_empty = _sudden_runs(is_faint, abs(np.diff(mass)) > 0.6 * usual, 1)
    return np.asarray(ndimage.binary_propagation(seeds, mask=is_dark | is_heavy) | is_empty)


def _sudden_runs(is_odd: Array, is_jump: Array, reach: int) -> Array:
    """Return those runs of odd views that begin or end within `reach` steps of a jump."""
    near = ndimage.binary_dilation(
        np.append(is_jump, False) | np.append(False, is_jump), None, reach
    )
    return np.asarray(ndimage.binary_propagation(is_odd & near, mask=is_odd))


def odd_views(thumbnails: Array) -> Array:
    """Return a mask of the single views that are far from both neighbours, while those agree."""
    is_odd = np.zeros(len(thumbnails), bool)
    if len(thumbnails) < FEWEST_VIEWS:
        return is_odd
    filled = _filled(thumbnails)
    views = _coarse(filled)
    apart = views[1:-1] - (views[2:] + views[:-2]) / 2
    off, gained = _power(apart), apart.mean(axis=1)
    signal = np.median(_power(views - views.min(axis=1, keepdims=True)))
    usual = ndimage.median_filter(off, 11, mode="mirror")
    is_odd[1:-1] = off > np.maximum(4 * _power(views[2:] - views[:-2]) + 100 * usual, 0.02 * signal)
    # A wall that is seen edge on stands out too. It gathers its mass in few rays, or loses it.
    peaks = filled.max(axis=(1, 2))
    is_edge_on = (peaks[1:-1] > 0.7 * np.maximum(peaks[2:], peaks[:-2])) & (gained < 0)
    is_edge_on |= (gained**2 < 0.3 * off) & (off < 0.25 * signal)
    is_odd[1:-1] &= ~is_edge_on | (gained**2 > 0.8 * off)
    return is_odd


def steps_taken(thumbnails: Array, is_sound: Array) -> Array:
    """Return the number of even steps from each view to the next, which is 1 in a flawless scan.

    It is 0 before a doubled frame, and 2 across a lost one. The change from one view to the next is
    compared with the changes a little before and after it. These share no view, and so no noise.
    """
    steps = np.ones(len(thumbnails) - 1, int)
    if len(thumbnails) < 3 * FEWEST_VIEWS:
        return steps
    views = _coarse(_filled(thumbnails))
    views -= views.mean(axis=1, keepdims=True)
    changes, noise = np.diff(views, axis=0), np.median(_power(differences(views, 6, axis=0)))
    change, before, after = changes[2:-2], changes[:-4], changes[4:]
    usual = (before + after) / 2
    motion = np.maximum(_power(usual) - noise, 1e-30)
    ratio = np.mean(change * usual, axis=1) / motion
    error = np.maximum(
        1.5 * ndimage.median_filter(abs(ratio - 1), 31, mode="mirror"),
        np.sqrt(noise / motion / views.shape[1]) * 2.5,
    )
    taken = np.rint(ratio.clip(0, 5))
    misfit = _power(change - taken[:, None] * usual)
    # A centred cylinder shows no motion, and a flat face turns it round at once.
    is_steady = (motion > 1e-8 * _power(views).mean()) & (
        _power(before - after) < motion + 8 * noise
    )
    sides = _power(before), _power(after)
    is_steady &= np.maximum(*sides) < 2 * np.minimum(*sides)
    is_slip = is_steady & (taken != 1) & (abs(ratio - 1) > 5 * error) & (error < 0.2)
    is_slip &= abs(ratio - taken) < np.maximum(0.15 * np.maximum(taken, 1), 3 * error)
    is_slip &= misfit < 3 * ndimage.median_filter(misfit, 31) + 0.05 * taken**2 * motion
    # Where the frames next to it are out of step too, the order cannot be restored.
    is_misled = np.convolve(is_slip, [1, 0, 1, 0, 1], "same") > 0
    is_stray = ~is_misled & (abs(ratio - 1) > np.maximum(0.6, 3.5 * error))
    is_slip &= ~ndimage.maximum_filter1d(is_stray, 3)
    # Nor is a jump any proof in a scan that often jumps.
    is_slip &= ndimage.uniform_filter1d(is_stray.astype(float), 301) < 0.01
    steps[2:-2] = np.where(is_slip & ndimage.minimum_filter1d(is_sound, 6)[3:-2], taken, 1)
    # No two frames are the same, unless the scan has no noise and shows no motion.
    is_copy = ~changes.any(axis=1) & is_sound[1:] & is_sound[:-1]
    is_copy &= is_copy.mean() < 0.05 and not (is_copy[1:] & is_copy[:-1]).any()
    # A copy often stands in for a frame that was lost, which then needs less proof.
    steps[2:-2][ndimage.binary_dilation(is_copy)[2:-2] & (taken == 2) & (error < 0.4)] = 2
    steps[is_copy] = 0
    return steps


def spans(is_marked: Array) -> list[tuple[int, int]]:
    """Return the runs of a mask, each as its first index and the one after its last."""
    edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _filled(thumbnails: Array) -> Array:
    """Return the thumbnails without the bins that are never lit, and with gaps filled."""
    if np.isfinite(thumbnails).all():
        return thumbnails
    lit = thumbnails[:, :, np.isfinite(thumbnails).any(axis=(0, 1))]
    nearest = ndimage.distance_transform_edt(np.isnan(lit), (1, 9, 3), False, True)
    return np.asarray(lit[tuple(nearest)])


def _coarse(views: Array) -> Array:
    """Return each view as a vector of smoothed bins, which move by far less than their width."""
    step = max(views.shape[2] // COARSE_BINS, 1)
    distances = np.arange(views.shape[2])[:, None] - np.arange(step // 2, views.shape[2], step)
    weights = np.exp(-0.5 * (distances / step) ** 2)
    return np.asarray((views @ (weights / weights.sum(axis=0))).reshape(len(views), -1))


def _power(views: Array) -> Array:
    return np.asarray(np.mean(np.square(views), axis=1))
