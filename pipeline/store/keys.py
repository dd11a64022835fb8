"""The key of an artifact: a hash of everything that decides its content."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping

import numpy as np
import xxhash
from pydantic import BaseModel

from sinoflow.pipeline.formats.contents import contents_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.store.digests import content_of


def key_of(*values: object) -> str:
    """Return the key of some values: 24 hexadecimal digits of the hash of their description."""
    text = json.dumps(describe(values), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def describe(value: object) -> object:
    """Return a value as plain JSON, with raw files by content and artifacts by their keys.

    Fields at their defaults are left out, so a release that adds a setting keeps old keys valid. A
    changed default therefore needs a new version of the stage.
    """
    if isinstance(key := getattr(value, "key", None), str):
        return {"artifact": key}
    if isinstance(value, Source):
        return {"content": source_digest(value), "inner": value.inner}
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return describe({k: v for k, v in value if not is_default(v, fields[k].default)})
    if dataclasses.is_dataclass(value):
        pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return describe({f.name: v for f, v in pairs if not is_default(v, f.default)})
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray):
        plain = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        return {"shape": value.shape, "hash": xxhash.xxh3_128_hexdigest(plain.tobytes())}
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, (str, int, float)):
        return value
    raise TypeError(f"{type(value).__name__} cannot be part of a key")


def source_digest(source: Source) -> str:
    """Return the hash of the content of a source's files."""
    meanings, files = zip(*contents_of(source), strict=True)
    return content_of(files, meanings)


def is_default(value: object, default: object) -> bool:
    """Return whether a value equals its default, and so is left out of the key."""
    return not isinstance(value, np.ndarray) and bool(value == default)
