"""The sections of a PET report."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.volume import Voxels
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.checks.coverage import unmapped_voxels
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.pose import PARAMETERS, PoseFit
from sinoflow.pipeline.pet.series.stored import frames_in
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.report import pet_figures as figures
from sinoflow.pipeline.report.figures import cost_section, grid_in_words
from sinoflow.pipeline.report.pet_series import times_of
from sinoflow.pipeline.report.pet_times import about_list_mode, times_section
from sinoflow.pipeline.report.section import CORRECTED, Section
from sinoflow.pipeline.report.viewer.section import Layer, Viewer
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact

_SCALED_BY = {"tails": "tail fit", "ml": "maximum likelihood", "as SS": "as SS"}
_TYPES = (
    "A coincidence is SS if both photons were caught by the scanner's ring, II if both were "
    "caught by the insert, and IS if one was caught by each. Further arrays take the letters J, "
    "K and so on."
)
FEW_SOURCES = 0.002  # an image whose sources fill less than this share of it opens at the hottest


@dataclass(frozen=True)
class ReportInputs:
    """What a PET report is made from: the scanner, and the artifact of each stage that ran."""

    spec: ScannerSpec
    binning: Binning
    pose: PoseFit | None
    reconstruct: Artifact
    ingest: Artifact
    mumap: Artifact | None
    normalise: Artifact | None
    scatter: Artifact | None
    listmode: Artifact | None = None


def pet_sections(inputs: ReportInputs) -> list[Section]:
    """Return the sections of the report, in the order in which they are shown."""
    scanner, result = build_scanner(inputs.spec), inputs.reconstruct
    image, unit = read_map(result, pet_arrays.IMAGE), result.attrs["unit"]
    sections = [_image_section(scanner, image, unit, inputs), _corrected_section(inputs)]
    overviews = [
        (each, inputs.ingest.read(pet_arrays.OVERVIEW.of(kind)))
        for kind, each in build_lines(scanner, inputs.binning).items()
    ]
    profiles = {kind: result.read(pet_arrays.PROFILE.of(kind)) for kind in result.attrs["types"]}
    sections += [
        _scanner_section(scanner, image, inputs.pose),
        _counts_section(inputs),
        *(
            [times_section(inputs.listmode)]
            if inputs.listmode and inputs.listmode.attrs.get("times")
            else []
        ),
        Section(
            "Sinograms", "Prompts, summed over all planes.", plots=figures.sinograms(overviews)
        ),
        Section(
            "Prompts against the fitted model",
            "Summed over all planes and a spread of views.",
            plots=figures.profiles(profiles, result.attrs["field_radius_mm"]),
        ),
        Section(
            "Sensitivity",
            "Counts from one voxel at unit activity, with attenuation and normalisation.",
            plots=figures.sensitivity(read_map(result, pet_arrays.SENSITIVITY)),
        ),
        _efficiency_section(scanner, inputs),
    ]
    return [*sections, cost_section(result.attrs["costs"])] if result.attrs["costs"] else sections


def _image_section(scanner: Scanner, image: Map, unit: str, inputs: ReportInputs) -> Section:
    """Return the viewer, with the image from SS alone and the attenuation map if they exist."""
    result, text = inputs.reconstruct, f"{grid_in_words(image.grid)}."
    has_insert, under, marks, series = len(scanner.detectors) > 1, None, None, None
    images: dict[str, Voxels] = {
        " + ".join(result.attrs["types"]) if has_insert else "image": image.values
    }
    text += f" {_TYPES}" * has_insert
    if frames := result.attrs.get("frames"):
        word = "gate" if result.attrs["is_gated"] else "frame"
        titles = (f"{word} {n}: {own['name']}" for n, own in enumerate(frames, 1))
        images = dict(zip(titles, frames_in(result), strict=True))
        series = times_of(frames, result.attrs["is_gated"])
        text += " The curve is that of the chosen point, or of a region that you draw."
    if pet_arrays.SS_ALONE in result:
        images["SS alone"] = read_map(result, pet_arrays.SS_ALONE).values
        text += " SS alone is what the same settings give without the insert's coincidences."
    if mumap := inputs.mumap:
        names = pet_arrays.BODY_MU, pet_arrays.INSERT_MU
        maps = [read_map(mumap, name) for name in names if name in mumap]
        under = Layer("Attenuation map", lambda grid: np.sum([mu.on(grid) for mu in maps], axis=0))
        text += (
            " The attenuation map lies under it in grey, and should end where the activity does."
        )
        if result.attrs.get("is_map_at_fault"):
            marked = unmapped_voxels(image, maps[0], scanner.detectors[0].crystal_mm[0])
            shares = Map(marked.astype(np.float32), image.grid)
            marks = Layer("Mark activity outside the map", lambda grid: shares.on(grid) > 0.5)
            text += (
                f" Marked in red are {np.count_nonzero(marked):,} voxels that hold activity "
                "outside the map. Their attenuation is not corrected, so they read too low."
            )
    viewer = Viewer(
        images, image.grid, unit, home=_home(image.values), map=under, marks=marks, series=series
    )
    return viewer.section("Image", text)


def _home(image: Array) -> list[int]:
    """Return the voxel (x, y, z) at the centre of the activity, or the hottest of a few sources."""
    values = image.clip(0)
    if np.mean(values > 0.05 * values.max()) < FEW_SOURCES:
        return [int(at) for at in np.unravel_index(values.argmax(), values.shape)[::-1]]
    return [round(at) for at in ndimage.center_of_mass(values)[::-1]]


def _corrected_section(inputs: ReportInputs) -> Section:
    """Return a section that lists the model's corrections, and the faults that were mended."""
    facts = inputs.reconstruct.attrs["acquisition"]
    applied = {name: facts[name] for name in ("attenuation", "normalisation", "randoms", "scatter")}
    applied["decay"] = facts["half_life_s"]
    rows = [
        [name.capitalize(), "corrected" if on else "not corrected"] for name, on in applied.items()
    ]
    if (lost := facts.get("lost_share")) is not None:
        rows.append(["Dead time", f"corrected: it cost {lost:.1%} of the coincidences"])
    rows += [
        ["The model", text[0].upper() + text[1:]]
        for text in inputs.reconstruct.attrs.get("blurs", ())
    ]
    rows += about_list_mode(inputs.listmode, inputs.spec) if inputs.listmode else []
    stages = {
        "The events": inputs.ingest,
        "The normalisation scan": inputs.normalise,
        "The solver": inputs.reconstruct,
    }
    rows += [
        [name, text[0].upper() + text[1:]]
        for name, artifact in stages.items()
        for text in (artifact.attrs.get("corrected", ()) if artifact else ())
    ]
    return Section(CORRECTED, table=[["What", "How"], *rows])


def _scanner_section(scanner: Scanner, image: Map, pose: PoseFit | None) -> Section:
    text = " ".join(
        f"'{d.name}' has {d.numbers.size:,} crystals in {len(d.rings_mm)} rings."
        for d in scanner.unmerged.detectors
    )
    table = []
    if pose:
        found = f"found from {pose.sources} sources" if pose.sources else "given"
        text += f" The insert's pose was {found}."
        values = zip(
            PARAMETERS, (*pose.pose.shift_mm, *pose.pose.rotation_deg), pose.errors, strict=True
        )
        table = [
            ["Pose", "mm or degrees", "Standard error"],
            *([n, f"{v:.3f}", f"{e:.3f}"] for n, v, e in values),
        ]
    return Section(
        "Scanner",
        text + " The dashed box is the image.",
        plots=figures.layout(scanner, image.grid),
        table=table,
    )


def _counts_section(inputs: ReportInputs) -> Section:
    tally = inputs.ingest.attrs
    dropped = "; ".join(
        f"{count:,} {reason}" for reason, count in tally["dropped"].items() if count
    )
    duration_s = inputs.reconstruct.attrs["acquisition"]["duration_s"]
    text = f"{tally['events']:,} events; "
    text += f"{duration_s:.4g} s used." if duration_s else "they have no times."
    if duration_s != tally["duration_s"] > 0 and "beds" not in inputs.reconstruct.attrs:
        text += f" That is data.duration_s; their times give {tally['duration_s']:.4g} s."
    text += f" Dropped: {dropped or 'none'}."
    text += (
        f" {_TYPES}" if len(tally["kept"]) > 1 else " SS means between two of the ring's crystals."
    )
    text += " The scatter fraction is that of the prompts less the randoms."
    table = [
        ["Type", "Prompts", "Delayeds", "Randoms fraction", "Scatter fraction", "Scatter scale"]
    ]
    for kind, kept in tally["kept"].items():
        prompts, delayeds, scatter = kept["prompts"], kept["delayeds"], ["not corrected", ""]
        if inputs.scatter:
            fit = inputs.scatter.attrs["fits"][kind]
            scatter = [
                f"{fit['scatter'] / max(prompts - delayeds, 1):.1%}",
                f"{fit['scale']:.2f}, {_SCALED_BY[fit['method']]}" if "scale" in fit else "given",
            ]
        randoms = f"{delayeds / max(prompts, 1):.1%}" if tally["has_delayeds"] else "no delayeds"
        table.append([kind, f"{prompts:,}", f"{delayeds:,}", randoms, *scatter])
    return Section("Counts", text, table=table)


def _efficiency_section(scanner: Scanner, inputs: ReportInputs) -> Section:
    alive = inputs.ingest.read(pet_arrays.ALIVE)
    if not inputs.normalise:
        balance = inputs.reconstruct.attrs["balance"]
        fitted = ", ".join(f"{kind} {value:.2f}" for kind, value in balance.items() if value != 1)
        text = "Without a normalisation scan crystals count alike, and the unit is relative."
        text += f" Efficiency relative to SS, fitted to this scan: {fitted}." if fitted else ""
        if len(balance) > 1 and not fitted:
            text += " The arrays are weighed by their geometry and their stopping power alone."
        plots = [] if alive.all() else figures.efficiencies(scanner, alive.astype(float))
        return Section(
            "Efficiencies", f"{text} {np.count_nonzero(~alive):,} crystals are dead.", plots=plots
        )
    values, attrs = inputs.normalise.read(pet_arrays.EFFICIENCY) * alive, inputs.normalise.attrs
    sinograms = [
        f"{kind} {a}–{b}" for kind, rings in attrs["dead_sinograms"].items() for a, b in rings
    ]
    counts = attrs["counts_per_crystal"]
    basis = "" if counts is None else f", from {counts:,.0f} counts for each crystal"
    text = (
        f"The spread is {values[values > 0].std():.1%}{basis}. Masked: "
        f"{np.count_nonzero(values == 0):,} dead crystals (red) "
        f"and {len(sinograms):,} dead sinograms"
    )
    text += (
        f", by ring: {', '.join(sinograms[:40])}{' ...' * (len(sinograms) > 40)}."
        if sinograms
        else "."
    )
    if scales := attrs.get("attenuation_scales"):
        fitted = ", ".join(f"{name} {scale:.2f}" for name, scale in scales.items())
        text += f" Fitted attenuation, relative to that described: {fitted}."
    return Section("Efficiencies", text, plots=figures.efficiencies(scanner, values))
