"""Decides which of another program's terms a run uses, from the spec and the files' headers."""

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.facts import about_length
from sinoflow.pipeline.formats.interfile.reading import open_sinogram
from sinoflow.pipeline.pet.foreign.interfile import open_term
from sinoflow.pipeline.pet.foreign.matching import matched
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet import PetScan

_HELD = {"multiplicative": ("normalisation", "attenuation"), "additive": ("randoms", "scatter")}


def has_normalisation(scan: PetScan) -> bool:
    """Return whether the spec has a normalisation of its own, and uses it."""
    return bool(scan.recon.normalisation and (scan.normalisation or scan.given.normalise))


def _has_map(scan: PetScan) -> bool:
    return bool(scan.data.mu_map or scan.data.ct or scan.given.mumap)


def _lacks_divisor(scan: PetScan) -> bool:
    """Return whether an additive term comes with our factors, in place of a multiplicative one."""
    is_attenuated = scan.recon.attenuation and (_has_map(scan) or scan.given.attenuation)
    has_ours = is_attenuated or has_normalisation(scan)
    return bool(scan.data.additive and has_ours and not scan.data.multiplicative)


def check_sinogram(scan: PetScan) -> None:
    """Raise InputError if the sinogram does not suit the scanner, or two keys give one term."""
    data, given, scanner = scan.data, scan.given, build_scanner(scan.scanner)
    assert data.sinogram
    file = open_sinogram(data.sinogram)
    if len(scanner.detectors) > 1:
        raise InputError(
            "data.sinogram: Interfile describes one ring of detectors, and so only the type SS. "
            "Remove the further arrays from [scanner], or give the events."
        )
    matched(scanner.detectors[0], file.layout.cylinder, file.header.path)
    rivals: dict[str, dict[str, object]] = {
        "sinogram": {"given.ingest": given.ingest},
        "multiplicative": {
            "[normalisation]": scan.recon.normalisation and scan.normalisation,
            "given.normalise": given.normalise,
            "given.attenuation": given.attenuation,
        },
        "additive": {"given.randoms": given.randoms, "given.scatter": given.scatter},
    }
    for key, others in rivals.items():
        source, names = getattr(data, key), [name for name, is_set in others.items() if is_set]
        if source and names:
            raise InputError(f"data.{key} takes the place of {names[0]}. Remove one of them.")
        if source and key in _HELD:
            open_term(source, key, file)
    if data.additive_form == "divided" and _lacks_divisor(scan):
        raise InputError(
            f"data.additive_form: {data.additive} can be divided only by data.multiplicative, and "
            "not by our map or normalisation. Give that term, or the additive one in counts."
        )
    if file.layout.arc_bin_mm and has_normalisation(scan):
        raise InputError(
            f"{data.sinogram} is arc-corrected, so the crystals' normalisation does not hold for "
            "it. Give data.multiplicative in its place, or the data before that correction."
        )


def about_terms(scan: PetScan) -> list[str]:
    """Return warnings of the settings that a sinogram's terms leave idle, and of their files."""
    data = scan.data
    found = [
        f"recon.{name}: no effect, as data.{key} is used whole. Remove that to leave it out."
        for key, names in _HELD.items()
        for name in names
        if getattr(data, key) and getattr(scan.recon, name) is not True
    ]
    for source in filter(None, (data.multiplicative, data.additive)):
        found += about_length(open_sinogram(source))
    if data.multiplicative and _has_map(scan):
        found.append(
            "data.multiplicative is taken to hold the attenuation, so the map is shown but not "
            "applied. If it holds the normalisation alone, multiply it by the survival."
        )
    if data.multiplicative and not (data.additive or scan.given.scatter) and scan.recon.scatter:
        found.append(
            "The scatter is not corrected, as ours cannot be simulated beside "
            "data.multiplicative. Give data.additive, or set recon.scatter = false."
        )
    if data.additive_form == "auto" and _lacks_divisor(scan):
        found.append(
            f"data.additive: {data.additive} is taken to be in counts. STIR's additive sinogram is "
            "divided by the efficiency and the survival, and makes the image too low. If it is "
            'that, give data.multiplicative too, and else set data.additive_form = "counts".'
        )
    return found
