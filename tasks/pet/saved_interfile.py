"""The form in which a PET stage's sinograms are saved as Interfile."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sinoflow.data_specs import saved_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.facts import OWN_CONTENT, OWN_FIELD, OWN_UNIT
from sinoflow.pipeline.formats.interfile.scanners import OWN_ARRAY
from sinoflow.pipeline.formats.interfile.writing import Entries, write_sinograms
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay
from sinoflow.pipeline.pet.foreign.matching import fitted
from sinoflow.pipeline.pet.foreign.rebinning import Rebinning
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact
from sinoflow.tasks.pet.saved import FORMS, Setup
from sinoflow.tasks.stored_stage import StoredStage

NO_LINE = 1e20  # the correction of a bin that counts nothing: STIR divides by it
_COPIED = {
    "ingest": (saved_arrays.PROMPTS, saved_arrays.DELAYEDS),
    "attenuation": (saved_arrays.SURVIVAL,),
    "randoms": (saved_arrays.RANDOMS,),
    "scatter": (saved_arrays.SCATTER,),
}
_EMPTY = {"survival": 1.0, "normalisation": NO_LINE}


@dataclass(frozen=True)
class _Sinograms:
    """Some sinograms' names, and a function from one of our views to their (pair, plane) values."""

    names: Sequence[str]
    of_view: Callable[[int], Sequence[Array]]
    entries: Entries


def save_interfile(stored: StoredStage, path: Path) -> tuple[list[Path], list[str]]:
    """Write the first sinogram's header at `path`, and the others' beside it.

    Return the headers, and warnings of what they leave out.
    """
    if not stored.artifact.is_whole():
        raise CorruptArtifact(stored.artifact.path, "a file is missing or has changed")
    stages = (*_COPIED, "normalise", "reconstruct", "export")
    if stored.artifact.attrs.get("stage") not in stages or stored.modality != "pet":
        raise InputError(
            f"--out: Interfile holds the sinograms of PET's {', '.join(stages)}, and "
            f"{stored.artifact.key} has none. Save it as .zarr."
        )
    is_copied = stored.name in _COPIED
    setup = Setup(stored if is_copied else _solved(stored))
    if not (lines := setup.lines.get("SS")):
        raise InputError("Interfile holds the type SS alone, and the scan has none. Save as .zarr.")
    rebinning = Rebinning.outward(lines, fitted(lines.a), setup.binning.span)
    found = _copied(setup) if is_copied else _modelled(setup, stored.name == "normalise")
    paths = [path, *(path.with_stem(f"{path.stem}_{name}") for name in found.names[1:])]
    shared = {**found.entries, **_own_entries(setup)}
    headers = {p: shared | {OWN_CONTENT: n} for p, n in zip(paths, found.names, strict=True)}
    for other, name in zip(paths[1:], found.names[1:], strict=True):
        if name in ("multiplicative", "additive"):
            headers[path][f"sinoflow {name}"] = other.name
    write_sinograms(rebinning.layout, headers, _views(rebinning, found))
    others = " and ".join(kind for kind in setup.lines if kind != "SS")
    left_out = f"Interfile cannot describe the types {others}, so only SS was written."
    return paths, [left_out] * bool(others)


def _solved(stored: StoredStage) -> StoredStage:
    """Return the `reconstruct` of a stage's run, which has the whole model."""
    if stored.name == "reconstruct":
        found: Artifact | None = stored.artifact
    else:
        find = stored.ancestor if stored.name == "export" else stored.descendant
        found = find("reconstruct")
    if not found or "given" in found.attrs:
        raise InputError(
            f"The terms of this {stored.name} are those of a reconstruction, and the store holds "
            "none. Run the scan to its end."
        )
    solved = replace(stored, artifact=found)
    if solved.argument("frames") or "lut" not in found.attrs.get("parameters", ["lut"]):
        raise InputError(
            "That run has several frames, gates or beds, and a header holds one sinogram. Run one "
            "bed by itself, or one frame with data.time_window_s."
        )
    return solved


def _copied(setup: Setup) -> _Sinograms:
    """Return the sinograms of a stage's saved form."""
    stored, lines = setup.stored, setup.lines["SS"]
    arrays = FORMS[stored.name](stored)[0]
    names = [own.of("SS").name for own in _COPIED[stored.name] if own.of("SS").name in arrays]
    step = arrays[names[0]].data.chunksize[0]
    blocks: dict[int, list[Array]] = {}

    def of_view(view: int) -> list[Array]:
        start, pairs = view - view % step, lines.view_starts[view + 1] - lines.view_starts[view]
        if start not in blocks:
            blocks.clear()
            blocks[start] = [arrays[name][start : start + step].to_numpy() for name in names]
        return [block[view - start, :pairs] for block in blocks[start]]

    counts = stored.artifact if stored.name == "ingest" else stored.ancestor("ingest")
    return _Sinograms(
        [name.removeprefix("SS/") for name in names], of_view, _timing(counts, Decay())
    )


def _modelled(setup: Setup, is_efficiency: bool) -> _Sinograms:
    """Return a reconstruction's prompts and terms, or just each line's efficiency."""
    inputs, model = setup.model_inputs(), setup.data_models(setup.stored.input("scatter"))["SS"]
    entries = _timing(inputs.ingest, inputs.applied_decay)
    if is_efficiency:
        model = replace(model, attenuation=None)
        return _Sinograms(["efficiency"], lambda view: _terms(model, view)[1:2], entries)
    names = "prompts", "multiplicative", "normalisation", "additive"
    count = 3 + model.has_background
    return _Sinograms(
        names[:count], lambda view: _terms(model, view)[:count], {**entries, OWN_UNIT: inputs.unit}
    )


def _terms(model: DataModel, view: int) -> list[Array]:
    """Return a view's prompts, multiplicative term, its reciprocal, and additive term."""
    block = model.block(np.array([view]), crossing_only=False)
    factors = model.integral_factors(block)
    is_live = factors > 1 / NO_LINE
    inverse = np.divide(1, factors, out=np.full_like(factors, NO_LINE), where=is_live)
    background = sum(own for own in (block.randoms, block.scatter) if own is not None)
    return [block.counts * is_live, factors * is_live, inverse, background * is_live * inverse]


def _views(rebinning: Rebinning, found: _Sinograms) -> Iterator[list[Array]]:
    """Yield the sinograms of each of the file's views, which draws on a few of ours."""
    lines = rebinning.lines
    kept: dict[int, Sequence[Array]] = {}
    view_of = np.repeat(np.arange(lines.views), np.diff(lines.view_starts))
    for view in range(rebinning.layout.views):
        pairs = rebinning.pairs_of(view)
        ours = np.unique(view_of[pairs]).tolist()
        kept = {own: kept.get(own) or found.of_view(own) for own in ours}
        places = np.searchsorted(lines.pairs_in(np.array(ours, int)), pairs)
        nothing = np.zeros((0, lines.planes), np.float32)
        yield [
            rebinning.on_bins(
                np.concatenate([nothing, *(kept[own][n] for own in ours)])[places],
                pairs,
                _EMPTY.get(name, 0.0),
            )
            for n, name in enumerate(found.names)
        ]


def _timing(ingest: Artifact | None, decay: Decay) -> dict[str, object]:
    """Return a header's entries for the frame, and for the decay that the terms hold."""
    entries: dict[str, object] = {}
    if ingest and (duration_s := decay.duration_s or ingest.attrs["duration_s"]):
        entries["image duration (sec)[1]"] = float(duration_s)
        entries["image relative start time (sec)[1]"] = float(ingest.attrs["start_s"])
    if decay.half_life_s:
        entries["number of radionuclides"] = 1
        entries["radionuclide halflife (sec)[1]"] = float(decay.half_life_s)
        entries["radionuclide branching factor[1]"] = float(decay.positron_fraction)
    return entries


def _own_entries(setup: Setup) -> dict[str, object]:
    """Return what lets us read the file back onto the same lines."""
    radius_mm = setup.binning.field_radius_mm or setup.scanner.field_radius_mm
    entries: dict[str, object] = {OWN_FIELD: float(radius_mm)}
    if arrays := setup.spec.block_arrays:
        entries[OWN_ARRAY] = json.dumps(arrays[0].model_dump(mode="json", exclude_defaults=True))
    return entries
