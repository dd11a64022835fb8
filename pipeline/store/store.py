"""The keyed store: one zarr group for each artifact, whole or absent.

STORE/store.json      the format's version
STORE/artifacts/KEY   finished artifacts
STORE/checkpoints/    the state of unfinished or extendable reconstructions
STORE/drafts/         artifacts being written, renamed when whole; and the keys that runs use
STORE/locks/          one file for each key being computed and each entry of drafts/
STORE/digests/        the hashes of raw files

The folder may also hold a user's files, even inside an artifact. They are never removed.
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

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.faults import is_disk_full
from sinoflow.pipeline.store.artifact import FORMAT, Artifact, Draft
from sinoflow.pipeline.store.locks import Locks
from sinoflow.pipeline.store.own_files import (
    KEY,
    METADATA,
    SCRATCH,
    files_in,
    is_scratch,
    own_files,
    remove_files,
)
from sinoflow.pipeline.store.sharing import make_shared_folder, share

MARKER = "store.json"
_LOCK_NAME = re.compile(f"{KEY.pattern}|{SCRATCH.pattern}")


@dataclass(frozen=True)
class Store:
    """A folder of artifacts. Any number of runs may share it.

    Where a method takes an `area`, that is the subfolder: "artifacts" or "checkpoints".
    """

    root: Path

    def __post_init__(self) -> None:
        if re.match(r"\w\w+:[/\\]", str(self.root)):
            raise InputError(
                f"--store: {self.root} is an address, and a store is a folder. Mount that file "
                "system on every machine, and name a folder in it."
            )
        object.__setattr__(self, "root", Path(self.root).expanduser().absolute())
        with suppress(OSError):
            if text := (self.root / MARKER).read_bytes():  # it is empty while it is being written
                self._check_marker(text)

    def _check_marker(self, text: bytes) -> None:
        with suppress(ValueError, KeyError, TypeError):
            if (marker := json.loads(text)) == {"format": FORMAT}:
                return
            if marker["format"] > FORMAT:
                raise InputError(
                    f"--store: {self.root} has format {marker['format']}, which is newer than this "
                    "sinoflow. Upgrade it, or name another folder."
                )
        raise InputError(
            f"--store: {self.root / MARKER} was not written by sinoflow. Name another folder, or "
            "move that file away."
        )

    def folder(self, name: str) -> Path:
        """Return one of the store's subfolders, made if need be and open to the store's users."""
        path = self.root / name
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            make_shared_folder(path)
            with suppress(FileExistsError):
                if not (self.root / MARKER).exists():
                    with (self.root / MARKER).open("x") as marker:
                        marker.write(json.dumps({"format": FORMAT}) + "\n")
                    share(self.root / MARKER, self.root)
        except OSError as error:
            if is_disk_full(error):
                raise
            raise InputError(
                f"--store: cannot write to {path} ({error.strerror}). Name another folder."
            ) from error
        if not os.access(path, os.W_OK | os.X_OK):
            raise InputError(
                f"--store: cannot write to {path}. Name another folder, or have its owner share "
                f"it with your group: chmod -R g+rwX {self.root}"
            )
        return path

    @property
    def locks(self) -> Locks:
        """The locks of the keys that are being computed, and of the drafts."""
        return Locks(self.folder("locks"))

    def artifact(self, key: str, area: str = "artifacts") -> Artifact:
        """Return the place of a key, whether or not anything is there."""
        return Artifact(self.root / area / key)

    def find(self, key: str, area: str = "artifacts") -> Artifact | None:
        """Return the artifact under a key, if it is there and whole."""
        artifact = self.artifact(key, area)
        return artifact if artifact.path.exists() and artifact.is_whole() else None

    def lock(
        self, key: str, waiting: Callable[[], None] | None = None
    ) -> AbstractContextManager[None]:
        """Hold a key while it is computed, so that two runs do the work once."""
        return self.locks.hold(key, waiting)

    @contextmanager
    def publish(self, key: str, area: str = "artifacts") -> Iterator[Draft]:
        """Yield a draft that becomes the artifact `key` if the block ends without an error."""
        final = self.root / area / key
        if os.path.lexists(final) and not final.is_dir():
            raise InputError(f"--store: {final} is not a folder of sinoflow's. Move it away.")
        with self._scratch(key) as path, self._scratch(key) as old:
            draft = Draft(path)
            yield draft
            draft.seal(key)
            share(path, self.folder(area))
            with self.locks.gate():
                _clear(final, old)
                if not final.exists():
                    os.rename(path, final)
                    return
                # The user's files stay where they are. The group's metadata make the rest whole.
                for name in sorted(files_in(path), key=lambda name: name == METADATA):
                    for folder in reversed(Path(name).parents):
                        make_shared_folder(final / folder)
                    shutil.move(path / name, final / name)

    def remove(self, key: str, area: str = "artifacts", spare_used: bool = False) -> bool:
        """Remove what we wrote under a key, and return whether there was anything."""
        with self._scratch(key) as doomed, self.locks.gate():
            if spare_used and self.is_used(key, area):
                return False
            return _clear(self.root / area / key, doomed)

    @contextmanager
    def using(self, keys: Iterable[str]) -> Iterator[None]:
        """Keep `prune` from these keys, and clear what killed runs have left."""
        self.clear_leftovers()
        with self._scratch("run") as path:
            with self.locks.gate():
                path.mkdir()
                (path / "keys").write_text("\n".join(keys))
                share(path, path.parent)
            yield

    def is_used(self, key: str, area: str = "artifacts") -> bool:
        """Return whether a live run needs the key. Any live run may need any checkpoint."""
        for run in (self.root / "drafts").glob("run.*"):
            with suppress(FileNotFoundError):
                if not is_scratch(run):
                    continue
                listed = area != "artifacts" or key in (run / "keys").read_text().split()
                if listed and self.locks.is_held(run.name):
                    return True
        return False

    def clear_leftovers(self) -> None:
        """Remove the drafts and the locks whose owners are dead."""
        drafts = list(self.folder("drafts").iterdir())
        held = self.locks.held(_LOCK_NAME)
        for path in drafts:
            if path.name not in held and is_scratch(path):
                shutil.rmtree(path, ignore_errors=True)

    @contextmanager
    def scratch_files(self, key: str) -> Iterator[Path]:
        """Yield an empty folder that is removed afterwards, or after a kill by the next run."""
        with self._scratch(key) as path:
            (path / "files").mkdir(parents=True)
            yield path / "files"

    @contextmanager
    def _scratch(self, label: str) -> Iterator[Path]:
        """Yield a path in drafts/ that is locked before it exists, and removed afterwards."""
        path = self.folder("drafts") / f"{label}.{uuid.uuid4().hex[:12]}"
        with self.locks.hold(path.name):
            try:
                yield path
            finally:
                shutil.rmtree(path, ignore_errors=True)


def _clear(folder: Path, aside: Path) -> bool:
    """Take our files out of an artifact's folder, and return whether there were any.

    A folder with nothing else is moved aside at once, so that no reader sees a part of it.
    """
    ours = own_files(folder)
    if ours and ours == files_in(folder) and not folder.is_symlink():
        os.rename(folder, aside)
    else:  # the manifest goes last, since it tells what is ours if this is cut short
        remove_files(folder, sorted(ours, key=lambda name: name == METADATA))
    return bool(ours)
