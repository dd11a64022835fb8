"""A protocol is a part of a spec, with the settings that many scans share."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import TypeAdapter, ValidationError

from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.ct_geometry import CtGeometry
from sinoflow.pipeline.spec.load import read_tables
from sinoflow.pipeline.table import Table
from sinoflow.pipeline.validation import Tables, case_folded, explained

#: The keys of [geometry] whose place `vectors` takes.
CIRCLE_KEYS = tuple(key for key in CtGeometry.model_fields if key not in ("beam", "vectors"))
# A key of a protocol, and the keys of the same table that say that thing in another way.
_RIVALS = {
    "data.counts": ("line_integrals", "bowtie"),
    "data.line_integrals": ("counts", "flat", "dark", "scatter"),
    "data.axes": ("transpose",),
    "data.mu_map": ("ct",),
    "data.ct": ("mu_map",),
    "data.gates": ("gates", "frames_s"),
    "data.frames_s": ("gates",),
    "geometry.vectors": CIRCLE_KEYS,
    "geometry.angles_deg": ("angle_step_deg", "first_angle_deg"),
    "geometry.angle_step_deg": ("angles_deg",),
    "geometry.z_mm": ("feed_mm_per_turn", "first_z_mm"),
    "geometry.feed_mm_per_turn": ("z_mm",),
    "spectrum.kvp": ("table",),
    "spectrum.table": ("kvp",),
    "spectrum.filters_mm": ("filters_mm",),  # a list of filters is replaced, and not added to
    "spectrum.scintillator_mm": ("scintillator_mm",),
    "normalisation.activity": ("shapes",),
    "normalisation.shapes": ("activity",),
    "scanner.preset": ("arrays", "table"),
    "scanner.arrays": ("preset", "table"),
    "scanner.table": ("preset", "arrays"),
}


@dataclass(frozen=True)
class Protocol:
    """A protocol's checked tables, for each modality that they suit. Its paths are absolute."""

    path: Path
    by_modality: dict[str, Tables]
    faults: dict[str, str]  # why it does not suit the other

    @classmethod
    def read(cls, file: str | Path) -> "Protocol":
        """Return the protocol in a TOML file. One that suits no scan at all is refused."""
        path = Path(file).expanduser()
        if not path.is_file():
            raise InputError(f"--protocol: {path} does not exist. Name a TOML file.")
        return cls.of(read_tables(path), path)

    @classmethod
    def of(cls, tables: Tables, path: Path) -> "Protocol":
        """Return the protocol of some tables. Messages name `path`, and paths start beside it."""
        tables, by_modality, faults = case_folded(tables, path), {}, {}
        for modality in "ct", "pet":
            module = import_module(f"sinoflow.pipeline.spec.{modality}")
            kind = getattr(module, f"{modality.title()}Scan")
            own: list[str] = []
            checked = _checked(kind, tables, "", path.absolute().parent, own)
            if own:
                faults[modality] = "\n  ".join(own[:5])
            else:
                by_modality[modality] = checked
        if not by_modality:
            nearest = min(faults.values(), key=lambda text: text.count("\n"))
            raise InputError(f"{path}: {faults.get(str(tables.get('modality')), nearest)}")
        return cls(path, by_modality, faults)

    def keys(self) -> set[str]:
        """Return the dotted keys that it gives."""
        return _dotted(next(iter(self.by_modality.values())))

    def over(self, tables: Tables, origin: Path) -> Tables:
        """Return a scan's tables with the protocol's keys in place of their own."""
        tables = case_folded(tables, origin)
        modality = str(tables.get("modality") or next(iter(self.by_modality)))
        if fault := self.faults.get(modality):
            raise InputError(
                f"{self.path} does not suit the {modality.upper()} of {origin}: {fault}"
            )
        own = self.by_modality.get(modality, {})
        for key in _dotted(own):
            for rival in _RIVALS.get(key, ()):
                with suppress(KeyError, TypeError):
                    del tables[key.partition(".")[0]][rival]
        return _merged(tables, own)


def _checked(
    kind: type[Table], tables: Tables, above: str, base: Path, faults: list[str]
) -> Tables:
    """Check each key by itself, as others may be missing. Return the tables, with whole paths."""
    checked: Tables = {}
    for key, value in tables.items():
        if not (field := kind.model_fields.get(key)):
            cure = suggestion(key, kind.model_fields)
            table = f"{above[:-1]}: " if above else ""
            faults.append(f"{table}unknown key '{key}'. {cure}")
        elif isinstance(value, dict) and (inner := _table_in(field.annotation)):
            checked[key] = _checked(inner, value, f"{above}{key}.", base, faults)
        else:
            try:
                alone: Any = Annotated[field.annotation, field]
                found = TypeAdapter(alone).validate_python(value, context={"base": base})
                checked[key] = str(found) if isinstance(found, Source) else value
            except ValidationError as error:
                faults.append(f"{above}{key}: {explained(error)}")
    return checked


def _table_in(annotation: object) -> type[Table] | None:
    kinds = annotation, *get_args(annotation)
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Table)), None)


def _dotted(tables: Tables) -> set[str]:
    inner = {name: table for name, table in tables.items() if isinstance(table, dict)}
    return {f"{name}.{key}" for name, table in inner.items() for key in table}


def _merged(tables: Tables, changes: Tables) -> Tables:
    merged = dict(tables)
    for key, value in changes.items():
        are_tables = isinstance(value, dict) and isinstance(tables.get(key), dict)
        merged[key] = _merged(tables[key], value) if are_tables else copy.deepcopy(value)
    return merged
