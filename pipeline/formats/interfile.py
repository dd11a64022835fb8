"""Text headers that lie beside a binary file."""

from pathlib import Path


def companions(file: Path) -> list[Path]:
    """The other half of a pair of header and data."""
    other = {".hdr": ".img", ".img": ".hdr"}.get(file.suffix)
    return [file.with_suffix(other)] if other and file.with_suffix(other).is_file() else []
