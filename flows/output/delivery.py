"""Puts files into a user's folder, and replaces or removes only those that we wrote there.

OUT/.sinoflow/COMMAND.record   the names and digests of the files that a command delivered
OUT/.sinoflow/COMMAND.draft/   its files while they are being made
"""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import xxhash
from pydantic import TypeAdapter

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.homeless import can_write
from sinoflow.pipeline.store.digests import file_digest
from sinoflow.pipeline.store.locks import Locks
from sinoflow.pipeline.store.own_files import files_in, remove_files
from sinoflow.pipeline.store.sharing import make_shared_folder, share

RECORDS = ".sinoflow"


@dataclass
class _Record:
    """While a delivery is under way, a name has both its old digest and its new one."""

    files: dict[str, list[str]] = field(default_factory=dict)
    partials: list[str] = field(default_factory=list)
    linked_folders: list[str] = field(default_factory=list)  # those that we wrote through


@dataclass(frozen=True)
class Delivery:
    """One command's files in a folder. Their names are relative to it, and links are followed."""

    out: Path
    command: str
    unrecorded: Callable[[], Iterable[str]] = tuple
    """Gives the files that are ours in a folder where the command has left no record."""
    inputs: Sequence[Path] = ()
    """These are never replaced or removed, though we may have written them."""

    def check(self, names: Iterable[str]) -> None:
        """Refuse names that could not be delivered. It changes nothing."""
        unknown = dict.fromkeys(names, "")
        try:
            self._check(unknown, self._record())
        except InputError:
            if not (self.out / RECORDS).is_dir():
                raise
            with self._locked():  # another process may have been delivering just then
                self._check(unknown, self._record())

    def strays(self, names: Iterable[str]) -> list[str]:
        """Return our earlier files that a delivery of these names must leave in place."""
        record, names = self._record(), set(names)
        stale = [name for name in record.files.keys() - names if (self.out / name).exists()]
        return sorted(set(stale) - set(self._removable(record, names)))

    def deliver(self, files: Mapping[str, Path | bytes]) -> None:
        """Copy files or write bytes, and remove our earlier files that are not among them."""
        with self._locked():
            self._put(files, move=False)

    @contextmanager
    def drafting(self, last: str = "") -> Iterator[Path]:
        """Yield an empty folder, and deliver its files if the block ends well, `last` last."""
        draft = self.out / RECORDS / f"{self.command}.draft"
        with self._locked():
            shutil.rmtree(draft, ignore_errors=True)
            try:
                yield make_shared_folder(draft)
                names = sorted(files_in(draft), key=lambda name: name == last)
                self._put({name: draft / name for name in names}, move=True)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def _put(self, files: Mapping[str, Path | bytes], move: bool) -> None:
        """Write every file beside its place, and only then rename them all.

        The last file is removed first and renamed last, so it marks a whole delivery. The
        record is a step ahead of the folder, so that the next delivery can clear up after a kill.
        """
        old, digests = self._record(), {name: _digest(name, files[name]) for name in files}
        stale = self._removable(old, files.keys())
        blocking = _in_the_way(stale, files)
        self._check(digests, old, blocking)
        places = {name: Path(os.path.realpath(self.out / name)) for name in files}
        ending = f"{uuid.uuid4().hex[:12]}.partial"
        partials = {name: p.with_name(f".{p.name}.{ending}") for name, p in places.items()}
        for partial in map(Path, old.partials):
            if partial.name.startswith(".") and partial.suffix == ".partial":
                (self.out / partial).unlink(missing_ok=True)
        both = {name: list({*old.files.get(name, ()), digests[name]}) for name in files}
        real_out = self.out.resolve()
        planned = [os.path.relpath(partial, real_out) for partial in partials.values()]
        linked = {top for top in map(top_of, files) if (self.out / top).is_symlink()}
        linked_folders = sorted(linked.union(old.linked_folders))
        self._save(_Record(old.files | both, planned, linked_folders))
        try:
            remove_files(self.out, blocking)
            for name, source in files.items():
                for folder in reversed([p for p in places[name].parents if not p.exists()]):
                    make_shared_folder(folder)
                if isinstance(source, bytes):
                    partials[name].write_bytes(source)
                else:
                    (shutil.move if move else shutil.copyfile)(source, partials[name])
            if files and (len(files) > 1 or stale):
                places[list(files)[-1]].unlink(missing_ok=True)
            remove_files(self.out, sorted(set(stale) - set(blocking)))
            for name in files:
                partials[name].replace(places[name])
        finally:
            for partial in partials.values():
                partial.unlink(missing_ok=True)
        left = {name: old.files[name] for name in old.files if (self.out / name).exists()}
        self._save(_Record(left | {name: [digests[name]] for name in files}, [], linked_folders))

    def _check(
        self, digests: Mapping[str, str], record: _Record, leaving: Collection[str] = ()
    ) -> None:
        """Refuse names that belong to a user's file, unless that holds the same bytes already.

        The files in `leaving` are ours, and will be removed first.
        """
        gone = {Path(os.path.realpath(self.out / name)) for name in leaving}
        places = self._places(digests)
        for file in self.inputs:
            if name := places.get(os.path.realpath(file)):
                raise InputError(
                    f"--out {self.out}: its {name} would overwrite the input {file}. "
                    "Name another folder."
                )
        folders = self.out / RECORDS, *(Path(place).parent for place in places)
        for folder in dict.fromkeys(folders):
            if gone.isdisjoint([folder, *folder.parents]) and not can_write(folder):
                raise InputError(
                    f"--out: cannot write to {folder}. Make it a folder that you may write to, "
                    "or name another --out."
                )
        for name, digest in digests.items():
            path, known = self.out / name, record.files.get(name, [])
            inside = (
                {path.resolve() / own for own in files_in(path)} if gone and path.is_dir() else None
            )
            if inside and inside <= gone:
                continue
            if path.exists() and digest_at(self.out, name) not in (*known, digest):
                fault = "is not a file that this command wrote, or has changed since"
                fault = "has changed since sinoflow wrote it" if known else fault
                raise InputError(
                    f"--out: {path} {fault}. Sinoflow will not overwrite it. Move it away, or "
                    "name another folder."
                )

    def _places(self, names: Iterable[str]) -> dict[str, str]:
        """Return each name by the path that its links lead to. Refuse links that lead astray."""
        places: dict[str, str] = {}
        for name in names:
            for link in (self.out / top_of(name), self.out / name):
                target = Path(os.path.realpath(link))
                if link.is_symlink() and (target.is_symlink() or not target.parent.is_dir()):
                    raise InputError(
                        f"--out: {link} is a link to {os.readlink(link)}, which cannot be reached. "
                        "Mount or make that place, or remove the link."
                    )
            if (other := places.setdefault(os.path.realpath(self.out / name), name)) != name:
                raise InputError(
                    f"--out: {self.out / name} and {other} are linked to one file. Remove the link."
                )
        return places

    def _removable(self, record: _Record, delivered: Collection[str]) -> list[str]:
        """Return our earlier files that are not delivered again, and that the user has not taken.

        The user takes a file by changing it, by moving it and leaving a link, or by naming it as an
        input. If one file of a DICOM or zarr folder was taken, the others stay with it.
        """
        inputs = {os.path.realpath(file) for file in self.inputs}

        def is_taken(name: str) -> bool:
            path, top = self.out / name, top_of(name)
            is_moved = (self.out / top).is_symlink() and top not in record.linked_folders
            is_changed = path.exists() and digest_at(self.out, name) not in record.files[name]
            return is_moved or is_changed or path.is_symlink() or os.path.realpath(path) in inputs

        taken = {name: is_taken(name) for name in record.files if name not in delivered}
        whole = {top_of(name) for name in taken if taken[name]} - set(map(top_of, delivered))
        return [
            name
            for name in taken
            if not taken[name] and top_of(name) not in whole and (self.out / name).exists()
        ]

    @property
    def _record_path(self) -> Path:
        return self.out / RECORDS / f"{self.command}.record"

    def _record(self) -> _Record:
        with suppress(OSError, ValueError):
            return TypeAdapter(_Record).validate_python(json.loads(self._record_path.read_bytes()))
        found = {name: digest_at(self.out, name) for name in self.unrecorded()}
        return _Record({name: [digest] for name, digest in found.items() if digest})

    def _save(self, record: _Record) -> None:
        partial = self._record_path.with_suffix(".partial")
        partial.unlink(missing_ok=True)
        partial.write_text(json.dumps(asdict(record), indent=1))
        share(partial, partial.parent)
        partial.replace(self._record_path)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the folder's own lock: two commands may share a folder but no store."""
        self._check({}, _Record())
        with Locks(make_shared_folder(self.out / RECORDS)).hold(self.command):
            yield


def _in_the_way(stale: Iterable[str], names: Iterable[str]) -> list[str]:
    """Return the stale files where a folder must go, and those in a folder where a file must go."""
    files = set(map(Path, names))
    folders = {folder for file in files for folder in file.parents}
    return [n for n in stale if Path(n) in folders or not files.isdisjoint(Path(n).parents)]


def top_of(name: str) -> str:
    """Return the file or folder that holds a name, at the top of the output folder."""
    return name.partition("/")[0]


def digest_at(out: Path, name: str) -> str | None:
    """Return the digest of a file, if it is there and can be read."""
    with suppress(OSError):
        if (out / name).is_file():
            return _digest(name, out / name)
    return None


def _digest(name: str, source: Path | bytes) -> str:
    """Return a file's digest. A zarr's metadata count by meaning, as other tools rewrite them."""
    if Path(name).name == "zarr.json" and isinstance(source, Path):
        with suppress(ValueError, TypeError):
            fields = json.loads(source.read_bytes()) | {"consolidated_metadata": None}
            source = json.dumps(fields, sort_keys=True).encode()
    if isinstance(source, bytes):
        return xxhash.xxh3_128_hexdigest(source)
    return file_digest(source).hex()
