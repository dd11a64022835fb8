"""Takes `support` and `start` as arrays, which then stand in for files of those names."""

from collections.abc import Mapping
from os import PathLike

from sinoflow.pipeline.arguments import as_arguments, numbers
from sinoflow.pipeline.ct.knowledge.images import named
from sinoflow.pipeline.ct.knowledge.known import Reading
from sinoflow.pipeline.ct.spectral.settings import water_per_mm
from sinoflow.pipeline.formats.image_files import ImageFile, image_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.spec.spectrum import Spectrum
from sinoflow.pipeline.validation import checked_arguments

NAME = "the array"


def recon_of(settings: Mapping[str, object]) -> tuple[CtRecon, dict[str, ImageFile]]:
    """Return keywords as a checked [recon], and the images that were given as arrays."""
    table, arrays = dict(settings), {}
    for name, value in settings.items():
        is_array = not isinstance(value, (str, PathLike, Source, type(None)))
        if (key := name.lower()) in ("support", "start") and is_array:
            with as_arguments(), named(key):
                arrays[key] = image_of(NAME, numbers(table.pop(name), NAME))
    recon = checked_arguments(CtRecon, table, "recon")
    return recon.model_copy(update=dict.fromkeys(arrays, Source(NAME))), arrays


def reading_of(spectrum: Spectrum | None) -> Reading:
    """Return how files are read where there is no [patient] and no [output]."""
    return Reading(water_per_mm=water_per_mm(spectrum)) if spectrum else Reading()
