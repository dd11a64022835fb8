"""How a scanner's spectra lie in the artifact of `spectrum`."""

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.model import Polychromatic
from sinoflow.pipeline.ct.spectral.tube import Spectra
from sinoflow.pipeline.store.artifact import Artifact, Draft


def write_spectra(out: Draft, spectra: Spectra) -> None:
    """Store the spectra."""
    out.write(ct_arrays.ENERGIES, spectra.energies_kev)
    out.write(ct_arrays.PLACES, spectra.across_mm)
    out.write(ct_arrays.SHARES, spectra.shares)
    if spectra.log_flat is not None:
        out.write(ct_arrays.WATER_FLAT, spectra.log_flat)
    out.attrs |= {"is_integrating": spectra.is_integrating, "seen_mm": spectra.seen_mm}


def spectra_in(artifact: Artifact) -> Spectra:
    """Return the spectra of a `spectrum` artifact."""
    return Spectra(
        artifact.read(ct_arrays.ENERGIES),
        artifact.read(ct_arrays.PLACES),
        artifact.read(ct_arrays.SHARES),
        artifact.attrs["is_integrating"],
        artifact.read(ct_arrays.WATER_FLAT) if ct_arrays.WATER_FLAT in artifact else None,
        artifact.attrs["seen_mm"],
    )


def beam_of(
    spectrum: Artifact | None, materials: Materials | None, sinogram: Sinogram
) -> Polychromatic | None:
    """Return the model of a scan that has a `spectrum` artifact."""
    if spectrum is None or materials is None:
        return None
    return Polychromatic.of(spectra_in(spectrum), materials, sinogram)
