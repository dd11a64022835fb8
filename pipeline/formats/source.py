"""A place where raw data lie, as a spec names it."""

import dataclasses
import glob
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel
from pydantic_core import core_schema

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import (
    data_files,
    in_natural_order,
)
from sinoflow.pipeline.formats.limits import reading


@dataclass(frozen=True)
class Source:
    """A file, a folder, a glob or "file.h5:/path", relative to the folder of its spec."""

    text: str
    base: Path = Path()

    @property
    def _parts(self) -> tuple[str, str | None]:
        found = re.fullmatch(r"(.{2,}?):(/.*)", self.text, re.DOTALL)
        return (found[1], found[2]) if found else (self.text, None)

    @property
    def path(self) -> Path:
        """The file, folder or pattern, without the inner path."""
        return self.base / os.path.expanduser(self._parts[0])

    @property
    def inner(self) -> str | None:
        """The dataset inside the file, if one is named."""
        return self._parts[1]

    def at(self, file: Path) -> "Source":
        """Return the same inner path in one of the files."""
        return Source(f"{file}:{self.inner}" if self.inner else str(file))

    def named_files(self) -> list[Path]:
        """Return the files that the text names, in natural order (2 before 10)."""
        with reading(self.path, "a path"):
            return self._named_files()

    def _named_files(self) -> list[Path]:
        if self.path.is_file():
            return [self.path]
        if self.path.is_dir():
            files = data_files(self.path)
        else:
            # A real folder's name may hold brackets, which a pattern would misread.
            top = next((folder for folder in self.path.parents if folder.is_dir()), Path())
            names = glob.glob(str(self.path.relative_to(top)), root_dir=top, recursive=True)
            files = in_natural_order([p for name in names if (p := top / name).is_file()])
        if not files:
            raise InputError(
                f"{self.path} does not exist or has no data. Paths start at {self.base.resolve()}."
            )
        return files

    def __str__(self) -> str:
        return f"{self.path}:{self.inner}" if self.inner else str(self.path)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        def from_text(text: str, info: core_schema.ValidationInfo) -> "Source":
            return cls(text, (info.context or {}).get("base", Path.cwd()))

        def to_text(value: object) -> object:
            return str(value) if isinstance(value, (cls, Path)) else value

        text = core_schema.no_info_before_validator_function(
            to_text, core_schema.str_schema(min_length=1)
        )
        return core_schema.with_info_after_validator_function(
            from_text, text, serialization=core_schema.plain_serializer_function_ser_schema(to_text)
        )


def sources_in(value: object, key: str = "") -> Iterator[tuple[str, Source]]:
    """Yield each source that a spec or another value holds, after its dotted key."""
    if isinstance(value, Source):
        yield key, value
    elif isinstance(value, BaseModel):
        yield from sources_in(dict(value), key)
    elif dataclasses.is_dataclass(value):
        yield from sources_in(
            {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, key
        )
    elif isinstance(value, Mapping):
        for name, item in value.items():
            yield from sources_in(item, f"{key}.{name}" if key else name)
