"""The form in which each stage of PET is saved. The `given` modules read these forms back."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from sinoflow.data_specs import pet_arrays, pet_series_arrays, saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import open_our_frames, open_our_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.volume import Voxels
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay
from sinoflow.pipeline.pet.corrections.scatter import scatter_on_lines
from sinoflow.pipeline.pet.geometry.facts import nominal_scanner, scanner_facts
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.labels import (
    AXES,
    crystal_coordinates,
    ring_coordinates,
    sinogram_coordinates,
)
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.pet.series.stored import frames_in, with_live_shares
from sinoflow.pipeline.pet.stored import read_efficiency, read_singles, sinogram
from sinoflow.pipeline.portable.labels import (
    Arrays,
    Reader,
    grid_coordinates,
    labelled,
    lazily,
    numbered,
)
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.keys import key_of, source_digest
from sinoflow.pipeline.store.upkeep import arrays_in
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.saved import Saved
from sinoflow.tasks.stored_stage import StoredStage


@dataclass(frozen=True)
class Setup:
    """The scanner and the lines that a stored stage was made for."""

    stored: StoredStage

    @cached_property
    def spec(self) -> ScannerSpec:
        """The scanner as it was described."""
        parameter = "spec" if self.stored.argument("spec") else "nominal"
        table = dict(self.stored.argument(parameter))
        if "table" in table:
            table["table"] = self._crystals_file(parameter, table["table"]["content"])
        table.pop("insert_map", None)  # saving needs no attenuation
        return ScannerSpec.model_validate(table)

    def _crystals_file(self, parameter: str, content: str) -> str:
        """Return the path of the scanner's table. A key holds only its content."""
        recorded = self.stored.artifact.attrs.get("paths", {}).get(f"{parameter}.table")
        for source in filter(None, (self.stored.crystals, recorded and Source(recorded))):
            if source.path.exists() and source_digest(source) == content:
                return str(source)
        raise InputError(
            f"The stored {self.stored.name} needs its scanner's table of crystals, which has moved "
            "or changed, or whose place was not recorded. Name a result of that scan with --from."
        )

    @cached_property
    def posed(self) -> ScannerSpec:
        """The same with the pose that was found."""
        return posed(self.spec, self.stored.input("aligned"))

    @cached_property
    def scanner(self) -> Scanner:
        """The scanner in that pose."""
        return build_scanner(self.posed)

    @cached_property
    def binning(self) -> Binning:
        """The settings that chose the lines."""
        return TypeAdapter(Binning).validate_python(self.stored.argument("binning"))

    @cached_property
    def lines(self) -> dict[str, Lines]:
        """Each type's lines."""
        return build_lines(self.scanner, self.binning)

    def model_inputs(self) -> ModelInputs:
        """Return what the stored `scatter` or `reconstruct` made its model of the prompts from."""
        stored, stages = self.stored, ("attenuation", "randoms", "normalise")
        counts, tables = stored.input("ingest"), stored.input("lut")
        assert counts and tables
        decay = Decay(**stored.argument("decay"))
        return ModelInputs(
            self.posed, self.binning, decay, counts, tables, *map(stored.input, stages)
        )

    def data_models(self, scatter: Artifact | None) -> dict[str, DataModel]:
        """Return each type's whole model, with the dead time and with that scatter."""
        dead_time = self.stored.input("dead_time")
        live = dead_time.read(pet_series_arrays.LIVE, 0) if dead_time else None
        models = with_live_shares(self.model_inputs().read_data_models(), live)
        for kind in models if scatter else ():
            assert scatter
            given = sinogram(scatter, pet_arrays.GIVEN_SCATTER.of(kind))
            own = given or scatter.read(pet_arrays.SCATTER.of(kind))
            models[kind] = replace(models[kind], scatter=own)
        return models

    def saved(self, arrays: Arrays, *kept: str, **more: object) -> Saved:
        """Return the arrays with the scanner's facts, the `kept` attributes and `more`."""
        attrs = self.stored.artifact.attrs
        scanner = attrs.get("scanner") or scanner_facts(self.spec)
        return arrays, {"scanner": scanner} | {name: attrs.get(name) for name in kept} | more

    def sinogram(self, saved: StoredArray, lines: Lines, read: Reader) -> Arrays:
        """Return one type's sinogram, from a function that reads a range of its views."""
        shape = lines.views, lines.radial_bins, lines.planes
        values = lazily(read, shape, str(saved.dtypes or read(0, 1).dtype))
        return labelled(saved.of(lines.kind), values, sinogram_coordinates(self.scanner, lines))

    def copied(self, artifact: Artifact, array: StoredArray, saved: StoredArray) -> Arrays:
        """Return each type's sinogram as an artifact stores it, if it does."""
        arrays: Arrays = {}
        for kind, lines in self.lines.items():
            if array.of(kind) in artifact:
                arrays |= self.sinogram(saved, lines, partial(artifact.slices, array.of(kind)))
        return arrays

    def computed(self, saved: StoredArray, of_views: Callable[[Lines, Array], Array]) -> Arrays:
        """Return each type's sinogram, from a function that gives some views as (pair, plane)."""

        def read(lines: Lines, start: int, stop: int) -> Array:
            block = np.zeros((stop - start, lines.radial_bins, lines.planes), np.float32)
            step = max(len(block) * lines.planes // len(lines.rings), 1)  # as ring pairs are more
            for first in range(start, stop, step):
                views = np.arange(first, min(first + step, stop))
                if (has_pair := lines.has_pair(views)).any():
                    block[first - start :][: len(views)][has_pair] = of_views(lines, views)
            return block

        arrays: Arrays = {}
        for lines in self.lines.values():
            arrays |= self.sinogram(saved, lines, partial(read, lines))
        return arrays


def align(stored: StoredStage) -> Saved:
    """Return the insert's pose."""
    shift, rotation = stored.artifact.read(pet_arrays.POSE).reshape(2, 3)
    arrays = labelled(saved_arrays.SHIFT, shift, AXES)
    arrays |= labelled(saved_arrays.ROTATION, rotation, AXES)
    errors = stored.artifact.read(pet_arrays.POSE_ERRORS)
    known = errors.tolist() if np.isfinite(errors).all() else None
    return Setup(stored).saved(arrays, "sources", errors=known)


def ingest(stored: StoredStage) -> Saved:
    """Return the prompts and the delayeds."""
    setup, artifact = Setup(stored), stored.artifact
    arrays = setup.copied(artifact, pet_arrays.PROMPTS, saved_arrays.PROMPTS)
    arrays |= setup.copied(artifact, pet_arrays.DELAYEDS, saved_arrays.DELAYEDS)
    arrays |= setup.copied(artifact, pet_arrays.LINE_WEIGHTS, saved_arrays.LINE_WEIGHTS)
    arrays |= setup.copied(artifact, pet_arrays.MULTIPLICATIVE, saved_arrays.MULTIPLICATIVE)
    crystals = crystal_coordinates(nominal_scanner(setup.spec))
    arrays |= labelled(saved_arrays.ALIVE, artifact.read(pet_arrays.ALIVE), crystals)
    if setup.binning.span > 1 and artifact.attrs["has_delayeds"]:
        arrays |= labelled(saved_arrays.DELAYED_FANS, artifact.read(pet_arrays.FANS)[1], crystals)
    window_s = artifact.attrs.get("window_s") or stored.argument("window_s")
    kept = "start_s", "duration_s", "intervals_s", "dropped", "net_outside", "corrected"
    return setup.saved(arrays, *kept, window_s=window_s)


def lut(stored: StoredStage) -> Saved:
    """Return the projectors' tables as they are stored, each type's in its group."""
    setup, artifact, digests = Setup(stored), stored.artifact, {}
    arrays: Arrays = {}
    for name, about in arrays_in(artifact).items():
        kind, _, table = name.partition("_")
        axes = tuple(axis.removeprefix(f"{kind}_") for axis in about["axes"])
        values = artifact.read(name)
        arrays |= labelled(
            StoredArray(f"{kind}/{table}", axes, None, about["unit"], ""), values, {}
        )
        digests[name] = key_of(values)
    model = {"version": artifact.attrs.get("model_version", artifact.attrs["version"])}
    model |= artifact.attrs["optics"] | asdict(setup.binning) | setup.posed.pose.model_dump()
    return setup.saved(arrays, "grid", "kernels", model=model, digests=digests)


def mumap(stored: StoredStage) -> Saved:
    """Return the body's map. The insert's follows from the scanner."""
    return Setup(stored).saved(_image(stored, pet_arrays.BODY_MU, saved_arrays.BODY_MU), "grid")


def attenuation(stored: StoredStage) -> Saved:
    """Return each line's survival."""
    setup = Setup(stored)
    return setup.saved(setup.copied(stored.artifact, pet_arrays.SURVIVAL, saved_arrays.SURVIVAL))


def normalise(stored: StoredStage) -> Saved:
    """Return the components of the efficiency, with the conditions for which they hold."""
    setup, artifact = Setup(stored), stored.artifact
    if "read_from" in artifact.attrs:
        raise InputError(
            f"This normalise holds the factors of {artifact.attrs['read_from']}, which have no "
            "components. Save it as Interfile, with --out FILE.hs."
        )
    crystals = crystal_coordinates(nominal_scanner(setup.spec))
    factors = artifact.read(pet_arrays.CRYSTAL_FACTORS)
    arrays = labelled(saved_arrays.CRYSTAL_EFFICIENCY, factors, crystals)
    arrays |= labelled(saved_arrays.ANGLE_FACTOR, artifact.read(pet_arrays.ANGLE_FACTORS), crystals)
    for kind, lines in build_lines(setup.scanner, replace(setup.binning, span=1)).items():
        planes = artifact.read(pet_arrays.PLANE_FACTORS.of(kind))
        arrays |= labelled(saved_arrays.PLANE_FACTOR.of(kind), planes, ring_coordinates(lines))
        if (direct := pet_arrays.DIRECT_FACTORS.of(kind)) in artifact:
            read = partial(artifact.slices, direct)
            arrays |= setup.sinogram(saved_arrays.LINE_FACTOR, lines, read)
    settings = ProjectorSettings(**stored.argument("settings"))
    energy = Energy(**stored.argument("energy"))
    conditions = conditions_of(setup.scanner, setup.binning, settings, energy)
    return setup.saved(
        arrays, "counts_per_crystal", "corrected", "attenuation_scales", setting=conditions
    )


def conditions_of(
    scanner: Scanner, binning: Binning, settings: ProjectorSettings, energy: Energy
) -> dict[str, Any]:
    """Return the settings, by their keys, for which a normalisation's Bq/mL are right."""
    kernels = [
        "factorised" if settings.factorises(lines) else f"general with {settings.rays} rays"
        for lines in build_lines(scanner, binning).values()
    ]
    return {
        "data.energy_window_kev": list(energy.energy_window_kev),
        "data.field_radius_mm": binning.field_radius_mm or scanner.field_radius_mm,
        "recon.model": settings.model,
        "recon.kernel": kernels,
    }


def randoms(stored: StoredStage) -> Saved:
    """Return the mean randoms as sinograms, however they were estimated."""
    setup, artifact, saved = Setup(stored), stored.artifact, saved_arrays.RANDOMS
    singles = read_singles(artifact, list(setup.lines))

    def of_views(lines: Lines, views: Array) -> Array:
        return singles.randoms(lines, lines.pairs_in(views)) if singles else np.zeros(1)

    if artifact.attrs["method"] == "given":
        arrays = setup.copied(artifact, pet_arrays.GIVEN_RANDOMS, saved)
    elif artifact.attrs["method"] == "delayeds" and (counts := stored.input("ingest")):
        arrays = setup.copied(counts, pet_arrays.DELAYEDS, saved)
    else:
        arrays = setup.computed(saved, of_views)
    return setup.saved(arrays, prompts=_prompts_of(stored))


def scatter(stored: StoredStage) -> Saved:
    """Return the mean scatter as sinograms that can be laid beside the prompts."""
    setup, artifact = Setup(stored), stored.artifact
    if "given" in artifact.attrs or "read_from" in artifact.attrs:
        arrays = setup.copied(artifact, pet_arrays.GIVEN_SCATTER, saved_arrays.SCATTER)
    elif stored.argument("dead_time") or any("read_from" in a.attrs for a in stored.ancestors()):
        models = setup.data_models(artifact)

        def modelled(lines: Lines, views: Array) -> Array:
            return np.asarray(models[lines.kind].block(views, crossing_only=False).scatter)

        arrays = setup.computed(saved_arrays.SCATTER, modelled)
    else:
        counts, normalised = stored.input("ingest"), stored.input("normalise")
        assert counts
        efficiency = read_efficiency(normalised, list(setup.lines), counts.read(pet_arrays.ALIVE))
        tables = {kind: artifact.read(pet_arrays.SCATTER.of(kind)) for kind in setup.lines}

        def of_views(lines: Lines, views: Array) -> Array:
            pairs = lines.pairs_in(views)
            direct = sinogram(normalised, pet_arrays.DIRECT_FACTORS.of(lines.kind))
            factors = direct(views)[lines.has_pair(views)] if direct else None
            ideal = scatter_on_lines(setup.scanner, lines, tables[lines.kind], pairs)
            return lines.summed(ideal * efficiency.of_lines(lines, pairs, factors))

        arrays = setup.computed(saved_arrays.SCATTER, of_views)
    arrays |= _image(stored, pet_arrays.COARSE_IMAGE, saved_arrays.COARSE_IMAGE)
    return setup.saved(arrays, "grid", "balance", prompts=_prompts_of(stored))


def reconstruct(stored: StoredStage) -> Saved:
    """Return the image, with the one from SS alone and the sensitivity."""
    arrays = _image(stored, pet_arrays.IMAGE, saved_arrays.PET_IMAGE)
    arrays |= _image(stored, pet_arrays.SS_ALONE, saved_arrays.SS_ALONE)
    arrays |= _image(stored, pet_arrays.SENSITIVITY, saved_arrays.SENSITIVITY)
    if not (frames := frames_in(artifact := stored.artifact)):
        return Setup(stored).saved(arrays, "grid", "acquisition")
    arrays |= _frames(frames, Grid(**artifact.attrs["grid"]), artifact.attrs["unit"])
    return Setup(stored).saved(arrays, "grid", "acquisition", frame_count=len(frames))


def export(stored: StoredStage) -> Saved:
    """Return the image, or the frames with their mean."""
    attrs, path = stored.artifact.attrs, stored.artifact.files / "image.nii"
    declared, grid = saved_arrays.PET_IMAGE.in_unit(attrs["unit"]), Grid(**attrs["grid"])
    arrays = labelled(declared, open_our_nifti(path)[:], grid_coordinates(grid))
    if not isinstance(frames := open_our_frames(path), list):
        return Setup(stored).saved(arrays, "grid", "acquisition")
    arrays |= _frames(frames, grid, attrs["unit"])
    return Setup(stored).saved(arrays, "grid", "acquisition", frame_count=len(frames))


def _frames(frames: list[Voxels], grid: Grid, unit: str) -> Arrays:
    def read(start: int, stop: int) -> Array:
        return np.stack([frame[:] for frame in frames[start:stop]])

    values = lazily(read, (len(frames), *grid.shape), np.float32)
    coordinates = grid_coordinates(grid) | numbered(frame=len(frames))
    return labelled(saved_arrays.PET_FRAMES.in_unit(unit), values, coordinates)


FORMS = {
    form.__name__: form
    for form in (
        *(align, ingest, lut, mumap, attenuation, normalise, randoms, scatter),
        *(reconstruct, export),
    )
}


def _prompts_of(stored: StoredStage) -> int | None:
    """Return the number of prompts in the scan for which a background was estimated."""
    if counts := stored.ancestor("ingest"):
        return sum(tally["prompts"] for tally in counts.attrs["kept"].values())
    return stored.artifact.attrs.get("prompts")


def _image(stored: StoredStage, array: StoredArray, saved: StoredArray) -> Arrays:
    """Return an image on the artifact's grid, or nothing if it has no such image."""
    artifact = stored.artifact
    if array not in artifact:
        return {}
    declared = saved.in_unit(arrays_in(artifact)[array.name]["unit"])
    return labelled(
        declared, artifact.read(array), grid_coordinates(Grid(**artifact.attrs["grid"]))
    )
