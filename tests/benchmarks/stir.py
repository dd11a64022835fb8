"""Compares MLEM with STIR's, on sinograms and terms that each program wrote for the other.

    python -m tests.benchmarks.stir FOLDER [CASE ...]

STIR's programs must be on PATH, or in the folder that SINOFLOW_STIR names. They come from
conda-forge as `stir`. The exit status is 1 if a uniform region differs by over 3%.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomlkit

from sinoflow import flows
from sinoflow.flows.saving import save
from sinoflow.flows.scans import simulate
from sinoflow.pipeline.formats.nifti import read_nifti

RINGS, DETECTORS, SIDE, VOXEL_MM, RING_MM, ITERATIONS = 12, 192, 49, 3.0, 4.0, 30
TOLERANCE = 0.03
#: Each is a cylinder along z in our frame: its centre, its radius and half length, its activity.
BODY = (6, -4, 0), 52, 40, 1.0
HOT, COLD = ((28, 10, 8), 17, 12, 3.0), ((-12, -26, -8), 15, 12, 0.4)
REGIONS = {
    "hot": (HOT[0], 10, 6),
    "cold": (COLD[0], 8, 6),
    "body, below the hot": ((28, 10, -13), 10, 4),
    "body, at −x +y": ((-16, 16, 0), 14, 15),
    "body, at +x −y": ((26, -28, 0), 10, 15),
}
#: The span, the mashing, the view offset in degrees, and what else is special.
CASES = {
    "span-1": (1, 1, 0, ""),
    "span-3-mashed-turned": (3, 2, -5.2, ""),
    "span-2": (2, 1, 0, ""),
    "arc-corrected": (3, 1, 0, "arc"),
    "time-of-flight": (3, 1, 0, "tof"),
    "no-terms": (1, 1, 0, "bare"),
    "no-terms-span-3": (3, 1, 0, "bare"),
}
MATRIX = """Ray Tracing
Ray tracing matrix parameters :=
number of rays in tangential direction to trace for each bin := 3
End Ray tracing matrix parameters :=
"""


def program(name):
    return shutil.which(name, path=os.environ.get("SINOFLOW_STIR"))


def stir(folder, name, *arguments):
    # conda-forge's build does not find its own configuration.
    configs = Path(program(name)).resolve().parents[1].glob("share/STIR-*/config")
    env = {"STIR_CONFIG_DIR": str(next(configs, "")), **os.environ}
    command = [program(name), *arguments]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")


def within(shape, centre_mm, radius_mm, half_mm):
    steps_mm = RING_MM / 2, VOXEL_MM, VOXEL_MM
    axes = ((np.arange(n) - (n - 1) / 2) * mm for n, mm in zip(shape, steps_mm, strict=True))
    z, y, x = np.meshgrid(*axes, indexing="ij")
    return (np.hypot(x - centre_mm[0], y - centre_mm[1]) <= radius_mm) & (
        abs(z - centre_mm[2]) <= half_mm
    )


def write_image(path, image):
    """STIR's x, y and z all run against ours."""
    np.flip(image).astype("<f4").tofile(path.with_suffix(".v"))
    sides = zip("xyz", image.shape[::-1], (VOXEL_MM, VOXEL_MM, RING_MM / 2), strict=True)
    axes = "".join(
        f"matrix axis label [{n}] := {name}\n!matrix size [{n}] := {size}\n"
        f"scaling factor (mm/pixel) [{n}] := {mm}\n"
        for n, (name, size, mm) in enumerate(sides, 1)
    )
    path.write_text(
        f"!INTERFILE :=\n!imaging modality := PT\nname of data file := {path.stem}.v\n"
        "!type of data := PET\nimagedata byte order := LITTLEENDIAN\n!PET data type := Image\n"
        "!number format := float\n!number of bytes per pixel := 4\nnumber of dimensions := 3\n"
        f"{axes}number of time frames := 1\n!END OF INTERFILE :=\n"
    )


def template(span, mashing, offset_deg, special):
    """A header from which STIR takes the bins. It writes the headers that we read by itself."""
    firsts = range(span // 2 + 1, 8, span)
    ranges = [(-(span // 2), span // 2), *((n, n + span - 1) for n in firsts)]
    ranges = sorted({*ranges, *((-b, -a) for a, b in ranges)})
    nearest = [0 if a <= 0 <= b else min(abs(a), abs(b)) for a, b in ranges]
    planes = [RINGS - n if span == 1 else 2 * (RINGS - n) - 1 for n in nearest]
    least, most, planes = (
        "{" + str(list(v))[1:-1] + "}" for v in (*zip(*ranges, strict=True), planes)
    )
    times = "matrix axis label [5] := timing positions\n!matrix size [5] := 5\n"
    timing = (
        "Maximum number of (unmashed) TOF time bins := 5\nTOF timing resolution (ps) := 400\n"
        "Size of unmashed TOF time bins (ps) := 400\nTOF mashing factor := 1\n"
    )
    is_tof = special == "tof"
    return f"""!INTERFILE :=
!imaging modality := PT
name of data file := template.s
originating system := Userdefined
!type of data := PET
imagedata byte order := LITTLEENDIAN
!PET data type := Emission
applied corrections := {{{"arc correction" if special == "arc" else "None"}}}
!number format := float
!number of bytes per pixel := 4
number of dimensions := {4 + is_tof}
{times * is_tof}matrix axis label [4] := segment
!matrix size [4] := {len(ranges)}
matrix axis label [3] := view
!matrix size [3] := {DETECTORS // 2 // mashing}
matrix axis label [2] := axial coordinate
!matrix size [2] := {planes}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 80
minimum ring difference per segment := {least}
maximum ring difference per segment := {most}
Number of rings := {RINGS}
Number of detectors per ring := {DETECTORS}
Inner ring diameter (cm) := 24
Average depth of interaction (cm) := 0.5
Distance between rings (cm) := {RING_MM / 10}
Default bin size (cm) := 0.19
View offset (degrees) := {offset_deg}
Maximum number of non-arc-corrected bins := 80
Default number of arc-corrected bins := 80
{timing * is_tof}number of time frames := 1
!END OF INTERFILE :=
"""


def projected(folder, name, image, bins):
    """Have STIR project an image, and return the values. They count lengths in voxels."""
    (folder / "template.hs").write_text(bins)
    (folder / "template.s").touch()
    write_image(folder / f"{name}_image.hv", image)
    (folder / "forward.par").write_text(
        "Forward Projector parameters :=\ntype := Matrix\nForward projector Using Matrix "
        f"Parameters :=\nMatrix type := {MATRIX}End Forward Projector Using Matrix Parameters :=\n"
        "End :=\n"
    )
    stir(folder, "forward_project", f"{name}.hs", f"{name}_image.hv", "template.hs", "forward.par")
    return np.fromfile(folder / f"{name}.s", "<f4")


def write_like(folder, name, values, model):
    header = (folder / f"{model}.hs").read_text()
    (folder / f"{name}.hs").write_text(re.sub(r"(data file :=).*", rf"\1 {name}.s", header))
    values.astype("<f4").tofile(folder / f"{name}.s")


def stirs_mlem(folder, shape, prompts, normalisation=None, additive=None):
    """Return STIR's image in our frame, and for line integrals in mm."""
    write_image(folder / "start.hv", np.ones(shape))
    terms = f"additive sinogram := {additive}\n" * bool(additive) + (
        "Bin Normalisation type := From ProjData\nBin Normalisation From ProjData :=\n"
        f"normalisation projdata filename := {normalisation}\n"
        "End Bin Normalisation From ProjData :=\n"
    ) * bool(normalisation)
    (folder / "mlem.par").write_text(
        "OSMAPOSLParameters :=\n"
        "objective function type := PoissonLogLikelihoodWithLinearModelForMeanAndProjData\n"
        "PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=\n"
        f"input file := {prompts}\nprojector pair type := Matrix\n"
        f"Projector Pair Using Matrix Parameters :=\nMatrix type := {MATRIX}"
        f"End Projector Pair Using Matrix Parameters :=\n{terms}"
        "End PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=\n"
        "initial estimate := start.hv\noutput filename prefix := stir\nnumber of subsets := 1\n"
        f"number of subiterations := {ITERATIONS}\n"
        f"save estimates at subiteration intervals := {ITERATIONS}\nEND :=\n"
    )
    stir(folder, "OSMAPOSL", "mlem.par")
    return np.flip(np.fromfile(folder / f"stir_{ITERATIONS}.v", "<f4").reshape(shape)) / VOXEL_MM


def our_mlem(folder, scan, shape, *settings):
    settings = (
        *("recon.method=mlem", f"recon.iterations={ITERATIONS}", f"image.size={list(shape[::-1])}"),
        *(f"image.voxel_mm=[{VOXEL_MM}, {VOXEL_MM}, {RING_MM / 2}]", *settings),
    )
    run = flows.run(scan, out=folder / "out", store=folder / "store", settings=settings)
    for text in run.record["warnings"]:
        print(f"  warning: {text}")
    return read_nifti(folder / "out" / "image.nii")[0], run


def from_stir(folder, span, mashing, offset_deg, special):
    """STIR makes the scan and its terms, and both reconstruct them."""
    shape, rng = (2 * RINGS - 1, SIDE, SIDE), np.random.default_rng(0)
    truth = np.zeros(shape)
    for *place, activity in BODY, HOT, COLD:
        truth[within(shape, *place)] = activity
    bins = template(span, mashing, offset_deg, special)
    trues = projected(folder, "trues", truth, bins)
    if special == "bare":
        write_like(folder, "prompts", rng.poisson(trues), "trues")
        theirs = stirs_mlem(folder, shape, "prompts.hs")
        return our_mlem(folder, folder / "prompts.hs", shape)[0], theirs, truth / VOXEL_MM
    plain = template(span, mashing, offset_deg, special.replace("tof", ""))
    lengths = projected(folder, "lengths", within(shape, *BODY[:3]), plain)
    factors = 2 * np.exp(-0.0096 * VOXEL_MM * lengths) * rng.uniform(0.7, 1.3, len(lengths))
    additive = (4 + 0.1 * lengths) / factors
    write_like(folder, "multiplicative", factors, "lengths")
    write_like(folder, "normalisation", 1 / factors, "lengths")
    write_like(folder, "summed_additive", additive, "lengths")
    times = len(trues) // len(factors)
    factors, additive = np.tile(factors, times), np.tile(additive / times, times)
    prompts = rng.poisson(factors * (trues + additive))
    write_like(folder, "prompts", prompts, "trues")
    write_like(folder, "additive", additive, "trues")
    write_like(folder, "summed", prompts.reshape(times, -1).sum(axis=0), "lengths")
    theirs = stirs_mlem(folder, shape, "summed.hs", "normalisation.hs", "summed_additive.hs")
    terms = (f"data.{term}={folder / term}.hs" for term in ("multiplicative", "additive"))
    return our_mlem(folder, folder / "prompts.hs", shape, *terms)[0], theirs, truth / VOXEL_MM


def to_stir(folder, span):
    """We simulate a scanner of flat blocks with gaps, and STIR takes our corrections."""
    shape, water = (2 * 13 - 1, SIDE, SIDE), {"shape": "cylinder", "mu_per_mm": 0.0096}
    truth, shapes = np.zeros(shape), []
    for centre_mm, radius_mm, half_mm, activity in BODY, HOT, COLD:
        truth[within(shape, centre_mm, radius_mm, half_mm)] = 4000 * activity
        size_mm = [2 * radius_mm, 2 * radius_mm, 2 * min(half_mm, 26)]
        shapes.append(water | {"centre_mm": centre_mm, "size_mm": size_mm})
        if len(shapes) == 1:
            shapes[0]["bq_per_ml"] = 4000 * activity
        else:  # shapes add
            shapes[-1] |= {"bq_per_ml": 4000 * (activity - BODY[3]), "mu_per_mm": 0}
    ring = {"blocks": [22, 2], "crystals": [8, 6], "crystal_mm": [4, RING_MM, 15], "radius_mm": 122}
    source = water | {"size_mm": [160, 160, 52], "bq_per_ml": 4000, "mu_per_mm": 0}
    spec = {
        "modality": "pet",
        "scanner": {"arrays": [ring | {"block_pitch_z_mm": 7 * RING_MM, "first_angle_deg": 3}]},
        "shapes": shapes,
        "simulation": {"duration_s": 400, "half_life_s": 1200, "scatter": True}
        | {"coincidence_window_ns": 30, "efficiency_spread": 0.1},
        "normalisation": {"shapes": [source], "duration_s": 40},
    }
    if not (scan := folder.parent / "simulated" / "scan.toml").exists():
        (folder / "simulation.toml").write_text(tomlkit.dumps(spec))
        simulate(folder / "simulation.toml", scan.parent)
    ours, run = our_mlem(folder, scan, shape, f"data.span={span}", "data.field_radius_mm=73")
    save("reconstruct", folder / "scan.hs", result=run)
    theirs = stirs_mlem(folder, shape, "scan.hs", "scan_normalisation.hs", "scan_additive.hs")
    return ours, theirs, truth


def compare(name, folder):
    """Print each region's means, and return the largest difference between the programs."""
    folder.mkdir(parents=True, exist_ok=True)
    print(name)
    if name in CASES:
        images = from_stir(folder, *CASES[name])
    else:
        images = to_stir(folder, int(name.rpartition("-")[2]))
    differences = []
    for region, place in REGIONS.items():
        ours, theirs, truth = (image[within(image.shape, *place)].mean() for image in images)
        differences.append(ours / theirs - 1)
        print(f"  {region:20} ours / STIR {differences[-1]:+.2%}   ours / truth {ours / truth:.3f}")
    return max(map(abs, differences))


def main(folder, *names):
    if not program("OSMAPOSL"):
        print("Skipped: STIR's OSMAPOSL is neither on PATH nor in the folder SINOFLOW_STIR.")
        return 0
    names = names or (*CASES, "to-stir-span-1", "to-stir-span-3")
    return int(max(compare(name, Path(folder).absolute() / name) for name in names) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
