"""What the `scatter` and `reconstruct` stages of PET both read from the stages before them."""

from dataclasses import dataclass
from functools import partial

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay, Timing
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.stored import (
    read_efficiency,
    read_projector,
    read_singles,
    sinogram,
)
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact

OTHER_SCAN = 0.01  # a difference in the number of prompts that shows a scan to be another


@dataclass(frozen=True)
class ModelInputs:
    """All that decides the model of the prompts, but for the scatter. None is a stage left out."""

    spec: ScannerSpec
    binning: Binning
    decay: Decay
    ingest: Artifact
    lut: Artifact
    attenuation: Artifact | None
    randoms: Artifact | None
    normalise: Artifact | None

    @property
    def unit(self) -> str:
        """The image's unit. Only a normalisation scan makes it absolute."""
        return "Bq/mL" if self.normalise else "relative"

    @property
    def lost_share(self) -> float:
        """The share of the prompts less the delayeds whose lines miss the field."""
        kept, lost = self.ingest.attrs["kept"].values(), self.ingest.attrs.get("net_outside", 0)
        net = sum(tally["prompts"] - tally["delayeds"] for tally in kept)
        return float(lost / max(net + lost, 1))

    def check_duration(self) -> list[str]:
        """Refuse Bq/mL without a duration, and return a warning if only the decay needs one."""
        if self.decay.duration_s or self.ingest.attrs["duration_s"]:
            return []
        cause = "data.events: the events have no times (time_ms), or all have one time"
        if "given" in self.ingest.attrs:
            cause = "given.ingest has no duration"
        if self.normalise:
            raise InputError(f"{cause}, so Bq/mL is unknown. Set data.duration_s.")
        if self.decay.half_life_s:
            return [f"{cause}, so the decay is taken over 1 s. Set data.duration_s."]
        return []

    def about_given_background(self, scatter: Artifact | None) -> list[str]:
        """Return warnings of given randoms or scatter that cannot be those of these prompts."""
        kept = self.ingest.attrs["kept"].values()
        prompts, delayeds = (sum(tally[name] for tally in kept) for name in ("prompts", "delayeds"))
        given = {
            a.attrs["stage"]: a.attrs for a in (self.randoms, scatter) if a and "given" in a.attrs
        }
        found = [
            f"given.{stage} was estimated for a scan of {attrs['prompts']:,} prompts, and this one "
            f"has {prompts:,}. It is in counts, so it must be scaled to this scan."
            for stage, attrs in given.items()
            if attrs["prompts"] and abs(attrs["prompts"] - prompts) > OTHER_SCAN * prompts
        ]
        background = sum(attrs["total"] for attrs in given.values())
        background += delayeds if self.randoms and "randoms" not in given else 0
        if given and background > prompts:
            found.append(
                f"{' and '.join(f'given.{stage}' for stage in given)}: the randoms and the scatter "
                f"add up to {background:,.0f} counts, more than the {prompts:,} prompts. So the "
                "image is far too low. Give the mean counts of this scan."
            )
        return found

    def read_data_models(self) -> dict[str, DataModel]:
        """Return each type's data model, without the scatter."""
        scanner, ingest = build_scanner(self.spec), self.ingest
        lines = build_lines(scanner, self.binning)
        efficiency = read_efficiency(self.normalise, list(lines), ingest.read(pet_arrays.ALIVE))
        exposure = self.decay.exposure(Timing.of(ingest.attrs))
        method = self.randoms.attrs["method"] if self.randoms else "none"
        singles = read_singles(self.randoms, list(lines))
        holder = {"delayeds": ingest, "given": self.randoms}.get(method)
        randoms = pet_arrays.DELAYEDS if method == "delayeds" else pet_arrays.GIVEN_RANDOMS
        return {
            kind: DataModel(
                scanner,
                read_projector(self.lut, own_lines),
                partial(ingest.read, pet_arrays.PROMPTS.of(kind)),
                efficiency,
                exposure,
                attenuation=sinogram(self.attenuation, pet_arrays.SURVIVAL.of(kind)),
                randoms=singles or sinogram(holder, randoms.of(kind)),
                direct=sinogram(self.normalise, pet_arrays.DIRECT_FACTORS.of(kind)),
            )
            for kind, own_lines in lines.items()
        }
