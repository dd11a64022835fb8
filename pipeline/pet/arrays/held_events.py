"""Turns a user's events into the solver's rows in memory, as the stage `listmode` does on disk."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.arrays.events import EventList
from sinoflow.pipeline.pet.arrays.factors import factors_of_bins
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel
from sinoflow.pipeline.pet.corrections.scatter_times import scatter_times
from sinoflow.pipeline.pet.listmode.backgrounds import Backgrounds
from sinoflow.pipeline.pet.listmode.converting import Converter
from sinoflow.pipeline.pet.listmode.judging import SAMPLE_EVENTS, judged
from sinoflow.pipeline.pet.listmode.records import in_order
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes, unit_of, widest_mm
from sinoflow.pipeline.pet.listmode.stored import EventRows, held_chunks
from sinoflow.pipeline.pet.listmode.time_fit import TimeSample
from sinoflow.pipeline.pet.listmode.times import TimeTally, TofSettings, times_of

NAME = "data"


@dataclass(frozen=True, eq=False)
class HeldEvents:
    """A scan's events, with the models of its sinograms and the coarse image that those give."""

    events: EventList
    additive: Array | None
    """Each event's mean background on its line: in counts, or with times in counts for each ps."""
    data_models: dict[str, DataModel]
    coarse_image: Map
    scatter: ScatterModel | None
    """The model of the scatter, if the data models hold a simulated one."""

    def rows(self, tof: TofSettings | None, subsets: int) -> tuple[EventRows, list[str]]:
        """Return the rows in so many subsets, and warnings about the times."""
        scanner = self.events.setup.scanner
        chosen = {kind: self.events.of_type(kind) for kind in self.data_models}
        tubes = {kind: Tubes(scanner.unmerged, kind) for kind in chosen}
        samples = {
            kind: self.events.records(own[:: len(own) // SAMPLE_EVENTS + 1])
            for kind, (own, _) in chosen.items()
        }
        times, spreads, warnings = None, {}, list[str]()
        if tof:
            tally = TimeTally(tof)
            tally.usable(np.concatenate([own["tof_ps"] for own in samples.values()]))
            times = times_of(samples, tally, scanner, None, NAME)
        if times and self.scatter:
            spreads = scatter_times(self.scatter, self.coarse_image, times.sigmas_mm)
        backgrounds = {
            k: Backgrounds.of(own, spreads.get(k)) for k, own in self.data_models.items()
        }
        if tof and times:
            prompts = sum(len(own) for own, _ in chosen.values())
            modelled = {
                kind: TimeSample(own, tubes[kind], backgrounds[kind], self.coarse_image, prompts)
                for kind, own in samples.items()
                if len(own)
            }
            lines = [own.lines for own in self.data_models.values()]
            times, _, warnings = judged(modelled, times, tof, lines, NAME, self.additive is None)
        converter, chunks, widest = Converter(scanner, times, None, None), {}, 0.0
        for kind, (own, bins) in chosen.items():
            extra = None
            if self.additive is not None:
                factors = factors_of_bins(self.data_models[kind], bins)
                own, factors = own[factors > 0], factors[factors > 0]
                extra = self.additive[own] / factors / np.float32(MM_PER_PS if times else 1)
            order = in_order(converter.keys_of(records := self.events.records(own)))[0]
            rows, background = converter.converted(
                records[order], tubes[kind], backgrounds.pop(kind)
            )
            chunks[kind] = held_chunks(
                (rows, background if extra is None else extra[order]), subsets
            )
            widest = max(widest, widest_mm(rows, tubes[kind].unit_mm))
        sigmas_mm = times.sigmas_mm if times else {}
        return EventRows(chunks.__getitem__, unit_of(scanner), widest, sigmas_mm), warnings
