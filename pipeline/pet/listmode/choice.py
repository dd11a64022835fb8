"""Decides whether a scan is reconstructed in list mode, with times, and with merged crystals."""

from itertools import product

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.pet.foreign.carried import carried_by
from sinoflow.pipeline.pet.geometry.lines import Binning, rough_line_count
from sinoflow.pipeline.pet.geometry.merging import merges_of
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.listmode.times import TofSettings
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.solve.solver import ProjectorSolver
from sinoflow.pipeline.spec.pet import PetRecon, PetScan

MOST_SINOGRAM_LINES = 4e8  # more would take over 5 GB, and list mode is chosen
MOST_MERGED_LINES = 8e7  # for list mode's corrections
WIDEST_MERGED = 1 / 16  # of the bore's radius; wider crystals could not show the scatter's tails
FEWEST_MERGED_RINGS = 9  # within a ring difference; fewer would stripe the slices
_WITH_MOTION = "mumap", "attenuation", "scatter"  # the stages that depend on the poses


def with_mode(scan: PetScan, facts: Facts, scanner: Scanner) -> PetScan:
    """Return the spec with recon.list_mode, recon.tof and scanner.merge, if it takes list mode.

    `scanner` has its real crystals. Raise an InputError if what the spec asks for cannot be had.
    """
    data, recon = scan.data, scan.recon
    if scan.scanner.merge not in (None, (1, 1)) and (data.sinogram or carried_by(scan).used):
        raise InputError(
            "scanner.merge: another program's sinograms and factors are those of the real "
            "crystals, and cannot be merged. Remove the key."
        )
    asked = [key for key, is_set in _asking(scan).items() if is_set]
    if obstacle := _obstacle(scan):
        if asked:
            raise InputError(f"{asked[0]} needs list mode, and {obstacle}. Remove one of them.")
        return scan
    uses_times = _uses_times(scan, facts)
    is_large = rough_line_count(scanner, Binning.of(data)) > MOST_SINOGRAM_LINES
    if not (asked or uses_times or is_large):
        return scan
    merge = scan.scanner.merge or _merge_for(scan, scanner)
    if not (asked or uses_times or (merge and not scan.scanner.merge)):
        return scan
    check_merge(scan, scanner, merge)
    if data.motion and (given := [stage for stage in _WITH_MOTION if stage in scan.given.files]):
        raise InputError(f"data.motion needs its own {given[0]}. Remove given.{given[0]}.")
    if data.motion and "attenuation" in carried_by(scan).used:
        raise InputError(
            "data.motion: the file's own attenuation is of a body at rest. Remove one."
        )
    return scan.model_copy(
        update={
            "recon": recon.model_copy(update={"list_mode": True, "tof": uses_times}),
            "scanner": scan.scanner.model_copy(update={"merge": merge}),
        }
    )


def check_merge(scan: PetScan, scanner: Scanner, merge: tuple[int, int] | None) -> None:
    """Raise an InputError if merged crystals would give list mode a striped sensitivity."""
    if merge and not _spans_enough_rings(scan, scanner, merge[1]):
        raise InputError(
            f"scanner.merge: with {merge[1]} rings merged, list mode needs a "
            f"data.max_ring_difference of at least {FEWEST_MERGED_RINGS * merge[1] - 1}, or the "
            f"slices are striped. Raise that, or set scanner.merge = [{merge[0]}, 1]."
        )


def about_unused_times(scan: PetScan) -> list[str]:
    """Return a warning if the times' resolution is known, and sinograms are used all the same."""
    is_wanted = scan.data.tof_fwhm_ps and False not in (scan.recon.tof, scan.recon.list_mode)
    if not (is_wanted and (obstacle := _obstacle(scan))):
        return []
    return [
        f"data.tof_fwhm_ps: the times of flight are not used, as they need list mode, and "
        f"{obstacle}. To say so, --set recon.tof=false"
    ]


def tof_settings(scan: PetScan, kinds: list[str]) -> TofSettings | None:
    """Return the settings of a resolved scan's times, if it uses them."""
    data = scan.data
    if not (scan.recon.tof and (fwhm_ps := data.tof_fwhm_ps)):
        return None
    by_type = fwhm_ps if isinstance(fwhm_ps, dict) else dict.fromkeys(kinds, fwhm_ps)
    if odd := sorted(set(kinds) - set(by_type)):
        raise InputError(
            f"data.tof_fwhm_ps: it has no resolution for {', '.join(odd)}. Give one for each of "
            f"{', '.join(kinds)}, or one number for all."
        )
    by_type = {kind: float(by_type[kind]) for kind in kinds}
    return TofSettings(
        by_type, data.tof_bin_ps, data.tof_window_ps, data.tof_reversed, data.tof_offsets
    )


def _asking(scan: PetScan) -> dict[str, object]:
    """Return the keys that only list mode can honour, each with whether it is set."""
    uses = scan.recon.tof is not False
    return {
        "data.motion": scan.data.motion,
        "recon.tof": scan.recon.tof,
        "[timing]": uses and scan.timing,
        "recon.list_mode": scan.recon.list_mode,
    }


def why_sinograms(recon: PetRecon) -> str | None:
    """Return words for a method or a model that cannot work on events, if one is asked for."""
    solver = method_of(recon, "pet").solver
    if not solver or issubclass(solver, ProjectorSolver):
        return f"recon.method = '{recon.method}' works on sinograms"
    return "recon.model = 'sub-face' is a model of sinograms" if recon.model == "sub-face" else None


def _obstacle(scan: PetScan) -> str | None:
    """Return words for what keeps a scan from list mode, if anything does."""
    recon = scan.recon
    obstacles = {
        "recon.list_mode is false": recon.list_mode is False,
        "data.sinogram holds no events": scan.data.sinogram,
        "given.ingest takes the place of the events": scan.given.ingest or not scan.data.events,
    }
    if found := next((words for words, is_there in obstacles.items() if is_there), None):
        return found
    if found := why_sinograms(recon):
        return found
    try:
        is_histogram = "counts" in carried_by(scan).used
    except InputError:  # the stage that reads the file says why
        return None
    return f"{scan.data.events} is a histogram" if is_histogram else None


def _uses_times(scan: PetScan, facts: Facts) -> bool:
    data, is_asked = scan.data, scan.recon.tof or scan.timing or scan.data.tof_offsets
    if scan.recon.tof is False or not (data.tof_fwhm_ps or is_asked):
        return False
    if facts.has_tof is False:
        cause = facts.unread_tof_reason or (
            f"{data.events} has no times of flight. Give it a column tof_ps, with the arrival at "
            "crystal_a less that at crystal_b."
        )
        key = "data.tof_fwhm_ps" if data.tof_fwhm_ps else "recon.tof"
        raise InputError(f"{key}: {cause} Or set recon.tof = false.")
    if not data.tof_fwhm_ps:
        raise InputError(
            "data.tof_fwhm_ps: times of flight need their resolution, and the files state none. "
            "Give the FWHM of the difference of two arrivals, in picoseconds."
        )
    return True


def _merge_for(scan: PetScan, scanner: Scanner) -> tuple[int, int] | None:
    """Return the narrowest merged crystals whose sinograms are small, if the real ones' are not.

    Another program's factors, and given stages of the real crystals, cannot be merged.
    """
    lines = rough_line_count(scanner, Binning.of(scan.data))
    if lines <= MOST_MERGED_LINES or carried_by(scan).used:
        return None
    if scan.given.files.keys() - {"align"} and lines <= MOST_SINOGRAM_LINES:
        return None
    return narrowest_merge(scan, scanner)


def narrowest_merge(scan: PetScan, scanner: Scanner) -> tuple[int, int] | None:
    """Return the narrowest merged crystals whose sinograms are small, or else the smallest."""
    lines, main = rough_line_count(scanner, Binning.of(scan.data)), scanner.detectors[0]
    choices = [
        (max(sides_mm), lines / (around * along) ** 2, (around, along))
        for around, along in product(*merges_of(main))
        for sides_mm in [(around * main.crystal_mm[0], along * main.crystal_mm[1])]
        if max(sides_mm) <= WIDEST_MERGED * main.bore_mm and _suits_dead_time(scan, around, along)
        if _spans_enough_rings(scan, scanner, along)
    ]
    small = [own for own in choices if own[1] <= MOST_MERGED_LINES]
    merge = (
        min(small)[2] if small else min(choices, key=lambda own: own[1], default=(0, 0, (1, 1)))[2]
    )
    return None if merge == (1, 1) else merge


def _spans_enough_rings(scan: PetScan, scanner: Scanner, along: int) -> bool:
    """Return whether the merged pairs of rings within the ring difference fill the axis evenly."""
    main, limit = scanner.detectors[0], Binning.of(scan.data).limit("SS")
    if along == 1 or limit is None:
        return True
    whole = (main.rings_mm[-1] - main.rings_mm[0]) / main.crystal_mm[1] - 0.5
    return bool(limit >= min(whole, FEWEST_MERGED_RINGS * along - 1))


def _suits_dead_time(scan: PetScan, around: int, along: int) -> bool:
    crystals = scan.dead_time.crystals if scan.dead_time else None
    return not crystals or not (crystals[0] % around or crystals[1] % along)
