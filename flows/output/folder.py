"""What the commands share about --out: its folder, a page in it, and the inputs to spare."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import BaseModel

from sinoflow.flows.output import unrecorded
from sinoflow.flows.output.delivery import Delivery
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.source import sources_in


def inputs_of(spec: BaseModel) -> list[Path]:
    """Return every file that a spec's data are read from."""
    files = []
    for _, source in sources_in(spec):
        with suppress(InputError):  # a missing file is left to its reader, which names the key
            files += files_of(source)
    return files


def make_folder(out: Path) -> Path:
    """Make the output folder and return it, or raise InputError if it cannot be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out: cannot make the folder {out} ({error.strerror}). Name another."
        ) from error
    if not os.access(out, os.W_OK):
        raise InputError(f"--out: cannot write to {out}. Name another folder.")
    return out


def check_free(path: Path) -> None:
    """Refuse, before the work for it, a file that `write_whole` would refuse after."""
    _delivery_of(path).check([path.name])


def write_whole(path: Path, text: str) -> None:
    """Write a text that appears whole. It replaces only one that we wrote and nobody changed."""
    _delivery_of(path).deliver({path.name: text.encode(errors="replace")})


def _delivery_of(path: Path) -> Delivery:
    return Delivery(path.parent, path.name, partial(unrecorded.of_text, path))
