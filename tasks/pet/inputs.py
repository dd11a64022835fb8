"""What the `scatter` and `reconstruct` stages of PET both read from the stages before them."""

from dataclasses import dataclass, replace
from functools import partial

from sinoflow.data_specs import pet_arrays, pet_event_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.coarse import coarse_reconstruction
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay, Sinogram, Timing
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.series.stored import with_live_shares
from sinoflow.pipeline.pet.stored import (
    read_efficiency,
    read_map,
    read_projector,
    read_singles,
    sinogram,
)
from sinoflow.pipeline.progress import Progress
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
        """The image's unit. Only a normalisation scan or a file's calibration makes it absolute."""
        return str(self.normalise.attrs.get("unit", "Bq/mL")) if self.normalise else "relative"

    @property
    def included(self) -> list[str]:
        """The corrections that another program's multiplicative factors hold, by name."""
        return list(self.normalise.attrs.get("includes", ())) if self.normalise else []

    @property
    def holds_exposure(self) -> bool:
        """Whether given factors stand for the duration and the decay too."""
        if self.normalise:
            return "duration" in self.included
        return pet_arrays.MULTIPLICATIVE.of("SS") in self.ingest

    @property
    def applied_decay(self) -> Decay:
        """The decay that the image is corrected for. Factors that hold the duration decide it."""
        if not self.holds_exposure:
            return self.decay
        own = self.normalise.attrs["decay"] if self.normalise else {}
        return Decay(self.decay.duration_s, **own)

    @property
    def lost_share(self) -> float:
        """The share of the prompts less the delayeds whose lines miss the field."""
        kept, lost = self.ingest.attrs["kept"].values(), self.ingest.attrs.get("net_outside", 0)
        net = sum(tally["prompts"] - tally["delayeds"] for tally in kept)
        return float(lost / max(net + lost, 1))

    def check_duration(self) -> list[str]:
        """Refuse Bq/mL without a duration, and return a warning if only the decay needs one."""
        if self.holds_exposure:
            is_unused = self.decay.half_life_s and not self.applied_decay.half_life_s
            return [
                "data.half_life_s: the image is not corrected for decay. As in STIR, a sinogram's "
                "duration and decay belong in data.multiplicative."
            ] * bool(is_unused)
        if self.decay.duration_s or self.ingest.attrs["duration_s"]:
            return []
        cause = "data.events: the events have no times (time_ms), or all have one time"
        if "given" in self.ingest.attrs:
            cause = "given.ingest has no duration"
        elif "read_from" in self.ingest.attrs:
            cause = f"{self.ingest.attrs['read_from']} states no duration"
        if self.unit == "Bq/mL":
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
        exposure = 1.0 if self.holds_exposure else self.decay.exposure(Timing.of(ingest.attrs))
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
                weights=self._weights(kind),
                multiplicative=self._multiplicative(kind),
            )
            for kind, own_lines in lines.items()
        }

    def with_scatter(
        self,
        scatter: Artifact | None,
        live: Array | None,
        progress: Progress,
        listmode: Artifact | None = None,
    ) -> tuple[dict[str, DataModel], Map]:
        """Return the data models with their scatter and balance, and a coarse image.

        They are without the dead time, `live`, which only that image is corrected for.
        """
        data_models = self.read_data_models()
        if scatter:
            data_models = {
                kind: replace(own, scatter=_scatter_of(scatter, kind))
                for kind, own in data_models.items()
            }
        if listmode:
            balance, grid = listmode.attrs["balance"], Grid(**listmode.attrs["coarse_grid"])
            image = Map(listmode.read(pet_event_arrays.COARSE_IMAGE), grid)
        elif scatter and pet_arrays.COARSE_IMAGE in scatter:
            balance, image = scatter.attrs["balance"], read_map(scatter, pet_arrays.COARSE_IMAGE)
        else:
            corrected, radius_mm = with_live_shares(data_models, live), self.binning.field_radius_mm
            found = coarse_reconstruction(
                corrected, radius_mm, not self.normalise, progress=progress
            )
            balance, image = found.balance, found.image
        return {
            kind: replace(own, balance=1.0 if self.normalise else balance[kind])
            for kind, own in data_models.items()
        }, image

    def _multiplicative(self, kind: str) -> Sinogram | None:
        return sinogram(self.normalise or self.ingest, pet_arrays.MULTIPLICATIVE.of(kind))

    def _weights(self, kind: str) -> tuple[Sinogram, ...]:
        """Return the lines' weights. Multiplicative factors are already 0 on missing lines."""
        holders = () if self._multiplicative(kind) else (self.ingest, self.normalise)
        return tuple(filter(None, (sinogram(a, pet_arrays.LINE_WEIGHTS.of(kind)) for a in holders)))


def _scatter_of(scatter: Artifact, kind: str) -> Array | Sinogram:
    given = sinogram(scatter, pet_arrays.GIVEN_SCATTER.of(kind))
    return given or scatter.read(pet_arrays.SCATTER.of(kind))
