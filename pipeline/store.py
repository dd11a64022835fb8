"""The keyed store: one zarr group for each artifact, whole or absent.

STORE/store.json      the format's version
STORE/artifacts/KEY   finished artifacts
STORE/checkpoints/    the state of unfinished or extendable reconstructions
STORE/drafts/         artifacts being written, renamed when whole; and the keys that runs use
STORE/locks/          one file for each key being computed and each entry of drafts/
STORE/digests/        the hashes of raw files
"""

import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pipeline.artifact import FORMAT, Artifact, CorruptArtifact, Draft
from pipeline.errors import InputError
from pipeline.faults import is_disk_full
from pipeline.locks import Locks

__all__ = ["Artifact", "CorruptArtifact", "Draft", "Store"]
MARKER = "store.json"
_SCRATCH = re.compile(r".+\.[0-9a-f]{12}")  # the folder named as a store may hold other things


@dataclass(frozen=True)
class Store:
    """A folder of artifacts. Any number of runs may share it."""

    root: Path

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", Path(self.root).expanduser().absolute())
        with suppress(OSError, ValueError, KeyError, TypeError):
            if (found := json.loads((self.root / MARKER).read_bytes())["format"]) > FORMAT:
                raise InputError(
                    f"--store: {self.root} has format {found}, which is newer than this "
                    "sinoflow. Upgrade it, or name another folder."
                )

    def folder(self, name: str) -> Path:
        try:
            (self.root / name).mkdir(parents=True, exist_ok=True)
            if not (self.root / MARKER).exists():
                (self.root / MARKER).write_text(json.dumps({"format": FORMAT}) + "\n")
        except OSError as error:
            if is_disk_full(error):
                raise
            raise InputError(
                f"--store: cannot write to {self.root} ({error.strerror}). Name another folder."
            ) from error
        return self.root / name

    @property
    def locks(self) -> Locks:
        return Locks(self.folder("locks"))

    def artifact(self, key: str, shelf: str = "artifacts") -> Artifact:
        """The place of a key, whether or not anything is there."""
        return Artifact(self.root / shelf / key)

    def find(self, key: str, shelf: str = "artifacts") -> Artifact | None:
        """The artifact under a key, if it is there and whole."""
        artifact = self.artifact(key, shelf)
        return artifact if artifact.path.exists() and artifact.is_whole() else None

    def lock(
        self, key: str, waiting: Callable[[], None] | None = None
    ) -> AbstractContextManager[None]:
        """Held while a key is computed, so that two runs do the work once."""
        return self.locks.hold(key, waiting)

    @contextmanager
    def publish(self, key: str, shelf: str = "artifacts") -> Iterator[Draft]:
        """A draft that becomes the artifact `key` if the block ends without an error."""
        with self._scratch(key) as path, self._scratch(key) as old:
            draft = Draft(path)
            yield draft
            draft.seal()
            final = self.folder(shelf) / key
            with self.locks.gate():
                with suppress(FileNotFoundError):
                    os.rename(final, old)
                os.rename(path, final)

    def remove(self, key: str, shelf: str = "artifacts", spare_used: bool = False) -> bool:
        """Gives whether it was removed."""
        with self._scratch(key) as doomed, self.locks.gate(), suppress(FileNotFoundError):
            if not (spare_used and self.is_used(key, shelf)):
                os.rename(self.root / shelf / key, doomed)
                return True
        return False

    @contextmanager
    def using(self, keys: Iterable[str]) -> Iterator[None]:
        """Keep `prune` from these keys, and clear what killed runs have left."""
        self.sweep()
        with self._scratch("run") as path:
            with self.locks.gate():
                path.mkdir()
                (path / "keys").write_text("\n".join(keys))
            yield

    def is_used(self, key: str, shelf: str = "artifacts") -> bool:
        """Whether a live run needs it. A run does not tell its checkpoints' keys, so all count."""
        for run in (self.root / "drafts").glob("run.*"):
            with suppress(FileNotFoundError):
                listed = shelf != "artifacts" or key in (run / "keys").read_text().split()
                if listed and self.locks.is_held(run.name):
                    return True
        return False

    def sweep(self) -> None:
        """Remove the drafts and the locks whose owners are dead."""
        drafts = list(self.folder("drafts").iterdir())
        held = self.locks.held()
        for path in drafts:
            if path.name not in held and _SCRATCH.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)

    @contextmanager
    def _scratch(self, label: str) -> Iterator[Path]:
        """A path in drafts/ that is locked before it exists, and removed afterwards."""
        path = self.folder("drafts") / f"{label}.{uuid.uuid4().hex[:12]}"
        with self.locks.hold(path.name):
            try:
                yield path
            finally:
                shutil.rmtree(path, ignore_errors=True)
