"""What the `scatter` and `reconstruct` stages of PET both read from the stages before them."""

from functools import partial

from sinoflow.pipeline.pet.corrections.randoms import Singles
from sinoflow.pipeline.pet.corrections.terms import Decay, Terms
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.stored import (
    read_efficiency,
    read_projector,
    sinogram,
)
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact


def read_terms(
    spec: ScannerSpec,
    binning: Binning,
    decay: Decay,
    ingest: Artifact,
    lut: Artifact,
    attenuation: Artifact | None,
    randoms: Artifact | None,
    normalise: Artifact | None,
) -> dict[str, Terms]:
    """Each type's model, without the scatter."""
    scanner = build_scanner(spec)
    lines = build_lines(scanner, binning)
    efficiency = read_efficiency(normalise, list(lines), ingest.read("alive"))
    exposure = decay.exposure(ingest.attrs["start_s"], ingest.attrs["duration_s"])
    method, singles = randoms.attrs["method"] if randoms else "none", None
    if randoms and method == "singles":
        singles = Singles(
            randoms.read("rates"), {kind: randoms.read(f"{kind}_windows") for kind in lines}
        )
    return {
        kind: Terms(
            scanner,
            read_projector(lut, each),
            partial(ingest.read, f"{kind}_prompts"),
            efficiency,
            exposure,
            attenuation=sinogram(attenuation, kind),
            randoms=sinogram(ingest, f"{kind}_delayeds") if method == "delayeds" else singles,
            direct=sinogram(normalise, f"{kind}_direct"),
        )
        for kind, each in lines.items()
    }
