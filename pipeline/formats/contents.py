"""Finds every file whose content decides a source's data. Keys are made from these files."""

import re
from pathlib import Path

from sinoflow.pipeline.formats import metaimage, rtk
from sinoflow.pipeline.formats.folders import IMAGE_SUFFIXES, is_zarr, meanings_of
from sinoflow.pipeline.formats.interfile import reading as interfile
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode import format_of
from sinoflow.pipeline.formats.source import Source


def files_of(source: Source) -> list[Path]:
    """Return the files that a source names, and those that they point to."""
    return list(dict.fromkeys(file for _, file in contents_of(source)))


def contents_of(source: Source) -> list[tuple[str, Path]]:
    """Return the same files in the order that counts, each after what its name means to a reader.

    That is a chunk's place in a zarr, a picture's role, or the link that leads to the file.
    """
    from sinoflow.pipeline.formats import hdf5, hdf5_links

    named = source.named_files()
    if is_zarr(source.path):
        return [(file.relative_to(source.path).as_posix(), file) for file in named]
    found = []
    for meaning, file in meanings_of(named):
        found.append((meaning, file))
        if hdf5.is_hdf5(file):
            found += [(f"link {name}", target) for name, target in hdf5_links.linked(file)]
        elif rtk.is_geometry(file):
            found.append(("projections", rtk.open_geometry(source.at(file))[1].header.path))
        else:
            found += [(f"beside {other.suffix.lower()}", other) for other in _companions(file)]
    return found


def _companions(file: Path) -> list[Path]:
    """Return the binary beside a header, the header beside a binary, and a table of crystals."""
    if file.suffix.lower() in (*IMAGE_SUFFIXES, ".dcm"):
        return []
    if file.suffix.lower() in metaimage.SUFFIXES:
        with reading(file, "a MetaImage"):
            return [data for data in [metaimage.MetaImage.open(file).data] if data != file]
    if pair := re.fullmatch(r"(.*\.)(hdr|img)(\.gz|\.bz2|\.zst)?", file.name, re.I | re.S):
        other = "img" if pair[2].lower() == "hdr" else "hdr"
        other = other.upper() if pair[2].isupper() else other
        if (path := file.with_name(pair[1] + other + (pair[3] or ""))).is_file():
            return [path]
    with reading(file, "a sinogram"):
        if (header := interfile.header_at(file)) and interfile.is_sinogram(header):
            return [header.path, header.file(interfile.DATA)]
    with reading(file, "list mode"):
        companions = getattr(format_of(file), "companions", None)
        return companions(file) if companions else []
