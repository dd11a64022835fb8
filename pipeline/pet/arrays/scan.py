"""A scan that was given as arrays, with all that is decided before any of it is projected."""

from dataclasses import dataclass, replace

from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.pet.arrays.events import EventList
from sinoflow.pipeline.pet.arrays.held_events import NAME
from sinoflow.pipeline.pet.arrays.measured import Additive, counts_of
from sinoflow.pipeline.pet.arrays.scanner import Setup
from sinoflow.pipeline.pet.arrays.settings import CALLER, takes_list_mode, with_defaults
from sinoflow.pipeline.pet.budget import estimate_needs
from sinoflow.pipeline.pet.geometry.lines import Binning, rough_line_count
from sinoflow.pipeline.pet.listmode import budget as event_budget
from sinoflow.pipeline.pet.listmode.choice import MOST_MERGED_LINES, check_merge, narrowest_merge
from sinoflow.pipeline.pet.listmode.times import TimeTally, TofSettings
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.spec.pet import PetScan

EVENT_BYTES = 150  # while they are sorted
HELD_LINE_BYTES = 8  # the counts and the attenuation, which a flow leaves in its store
MUCH_LOST = 0.5  # of the events; randoms and scatter put far fewer outside the field


@dataclass(frozen=True, eq=False)
class ScanArrays:
    """The checked prompts, as events or as sinograms, with their background and their settings."""

    setup: Setup
    scan: PetScan
    events: EventList | None
    sinograms: dict[str, Array]
    additive: Additive
    is_listed: bool
    """Whether each event is projected by itself."""
    tof: TofSettings | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        setup: Setup,
        scan: PetScan,
        data: object,
        tof_ps: object,
        multiplicative: object,
        additive: object,
    ) -> "ScanArrays":
        """Return the arguments of `reconstruct_pet`, if they suit each other and the memory."""
        counts = counts_of(setup, data, tof_ps)
        events, sinograms = (counts, {}) if isinstance(counts, EventList) else (None, counts)
        kinds = list(sinograms or setup.lines)
        background = Additive.checked(setup, kinds, additive, events)
        is_listed, warnings = takes_list_mode(setup, scan.recon, events, background)
        if is_listed and events is not None:
            if multiplicative is None and not background.sinograms:
                setup = _merged_if_large(setup)
            check_merge(setup.scan, setup.scanner.unmerged, setup.scan.scanner.merge)
            events = replace(events, setup=setup)
        recon = with_defaults(setup, scan.recon, kinds, is_listed)
        scan = scan.model_copy(update={"recon": recon, "scanner": setup.scan.scanner})
        arrays = cls(setup, scan, events, sinograms, background, is_listed, None, tuple(warnings))
        if recon.scatter and background.of_events is not None:
            raise InvalidValue(
                "scatter: its simulation is fitted to the sinograms, and so needs the randoms as "
                "sinograms. Give additive so, or add your own scatter to each event's."
            )
        arrays._check_memory()
        if events is not None and (share := arrays._dropped_share) > MUCH_LOST:
            warnings.append(
                f"data: {share:.0%} of the events lie on none of the scanner's lines, and were "
                "left out. Check the crystals' numbers, field_radius_mm and max_ring_difference."
            )
            arrays = replace(arrays, warnings=tuple(warnings))
        has_times = events is not None and events.tof_ps is not None
        return (
            arrays._with_times() if is_listed and has_times and recon.tof is not False else arrays
        )

    @property
    def choices(self) -> list[tuple[str, ...]]:
        """The types of each run of the solver."""
        return [*(lead.types for lead in self.scan.recon.first), self.scan.recon.types or ()]

    @property
    def kinds(self) -> list[str]:
        """The types that any run needs, in the scanner's order."""
        return [kind for kind in self.setup.lines if any(kind in own for own in self.choices)]

    @property
    def lost_share(self) -> float:
        """The share of the trues whose lines miss the field, or 0 if that is not known."""
        is_known = not self.additive.is_given and self.scan.data.max_ring_difference is None
        return self._dropped_share if is_known else 0.0

    def sinogram(self, kind: str) -> Array:
        """Return a type's prompts as (view, radial bin, plane)."""
        return self.sinograms[kind] if self.events is None else self.events.histogram(kind)

    @property
    def _dropped_share(self) -> float:
        return 0.0 if self.events is None else self.events.dropped / max(len(self.events), 1)

    def _with_times(self) -> "ScanArrays":
        """Return the scan with the settings of its times, less the events outside their window."""
        assert self.events is not None and self.events.tof_ps is not None
        tof = replace(self.setup.tof(), is_reversed=self.scan.data.tof_reversed)
        tally, events, additive = TimeTally(tof), self.events, self.additive
        is_inside = tally.usable(self.events.tof_ps)
        warnings = *self.warnings, *tally.checked(NAME)
        if tally.outside:
            events, own = events.select(is_inside), additive.of_events
            additive = replace(additive, of_events=None if own is None else own[is_inside])
        return replace(self, events=events, additive=additive, tof=tof, warnings=warnings)

    def _check_memory(self) -> None:
        scan, scanner, lines = self.scan, self.setup.scanner, self.setup.lines
        if self.is_listed:
            needs = event_budget.estimate_needs(scan, scanner, lines)
        else:
            settings = ProjectorSettings(scan.recon.model, scan.recon.kernel, scan.recon.rays)
            needs = estimate_needs(scan, scanner, lines, settings)
        held_bytes = HELD_LINE_BYTES * sum(own.size for own in lines.values())
        held_bytes += 0 if self.events is None else EVENT_BYTES * len(self.events)
        check_memory(
            int(needs.whole_bytes + held_bytes),
            CALLER,
            "Use larger voxels, or give the PetScanner a span or a merge. Or use flows.run, which "
            "keeps the events on disk.",
        )


def _merged_if_large(setup: Setup) -> Setup:
    """Return a large scanner with the merged crystals that a flow would choose for list mode."""
    lines = rough_line_count(setup.scanner, Binning.of(setup.scan.data))
    if setup.scan.scanner.merge or lines <= MOST_MERGED_LINES:
        return setup
    merge = narrowest_merge(setup.scan, setup.scanner)
    return setup.with_merge(merge) if merge else setup
