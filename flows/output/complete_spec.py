"""The scan.toml in a result: the run's whole spec, with paths that move with the project."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
import xxhash
from tomlkit.items import AoT

from sinoflow.flows.output.delivery import Delivery
from sinoflow.flows.records import RECORD, PastRun
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source, sources_in
from sinoflow.pipeline.spec.load import SPEC_NAME, put
from sinoflow.pipeline.table import Table

OTHER_NAME = "scan-complete.toml"


def free_name(delivery: Delivery, origin: Path | None) -> str:
    """Return scan.toml, unless that is the user's, or would hide the scan that lies beside it."""
    if not os.path.lexists(delivery.out / SPEC_NAME):
        out = delivery.out.resolve()
        is_home = (
            origin and origin.name != RECORD and out in (origin.resolve(), origin.parent.resolve())
        )
        return OTHER_NAME if is_home else SPEC_NAME
    try:
        delivery.check([SPEC_NAME])
    except InputError:
        return OTHER_NAME
    return SPEC_NAME


def text_of(record: Mapping[str, Any], spec: Table, out: Path) -> bytes:
    """Return the spec of a run's record as TOML, for a file in the folder `out`."""
    tables = PastRun(record, out).tables()
    for key, source in sources_in(spec):
        put(tables, key, _relative(source, out))
    document = tomlkit.item(_without_none(tables))
    for name, table in document.items():
        for key in table if isinstance(table, dict) else ():
            if f"{name}.{key}" not in record["stated"] and not isinstance(table[key], (dict, AoT)):
                table.item(key).comment("default")
    return _titled(tomlkit.dumps(document).encode(errors="replace"), record)


def is_unedited(path: Path, record: Mapping[str, Any]) -> bool:
    """Return whether a file is the spec that a run wrote, by the checksum in its first line."""
    text = path.read_bytes() if "run" in record and path.is_file() else b""
    return bool(text) and text == _titled(text.partition(b"\n")[2], record)


def _titled(body: bytes, record: Mapping[str, Any]) -> bytes:
    about = f"run {record['run']} by sinoflow {record['version']}"
    return f"# All settings of {about}. Checksum: {xxhash.xxh32_hexdigest(body)}\n".encode() + body


def _relative(source: Source, out: Path) -> str:
    """Return a source as seen from `out`, or whole if the two share at most the root folder."""
    path, folder = source.path.parent.resolve() / source.path.name, out.resolve()
    if path.anchor != folder.anchor or os.path.commonpath([path, folder]) == path.anchor:
        return str(source.at(path))
    text = str(source.at(Path(os.path.relpath(path, folder)))).replace(os.sep, "/")
    return f"./{text}" if text.startswith("~") else text


def _without_none(value: Any) -> Any:
    """Return the tables without the keys that are left open, and the tables that this empties."""
    if isinstance(value, list):
        return [_without_none(item) for item in value]
    if not isinstance(value, dict):
        return value
    inner = {key: _without_none(item) for key, item in value.items()}
    return {key: item for key, item in inner.items() if item not in (None, {})}
