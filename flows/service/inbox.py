"""The watched folder: which scans in it are whole and new, and what became of the others."""

import json
import os
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from os.path import realpath  # unlike Path.resolve, it bears a link that leads in a circle
from pathlib import Path

from sinoflow.flows.scans import SPEC_NAME, load
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.formats.source import sources_in
from sinoflow.pipeline.store.digests import signature_of

LEDGER = "watched.json"
# The states of a scan in that record.
STARTED = "started"  # its run is being made, so it still counts as new
QUEUED = "queued"  # its run waits, runs or is paused
COMPLETED, CANCELLED = "completed", "cancelled"
BAD_SCAN = "failed"
NOT_POSSIBLE = "not possible"  # it failed through no fault of its own; a restart takes it up
_UNFINISHED = ".part", ".partial", ".tmp", ".crdownload", ".filepart"
_NOTES = ".md", ".txt", ".log"


@dataclass(frozen=True)
class Arrival:
    """A scan in the watched folder, as it was when it was found."""

    scan: Path
    signature: str  # of all its files


class Inbox:
    """A scan is a folder with a scan.toml, any other .toml, or a scanner's file or folder."""

    def __init__(
        self, folder: Path, out: Path, settle_s: float, ignored: Sequence[Path] = ()
    ) -> None:
        self.folder, self.out, self.settle_s = folder.absolute(), out.absolute(), settle_s
        self._ignored = {realpath(path) for path in (out, *ignored)}
        self._first_seen: dict[str, float] = {}
        self._ledger: dict[str, dict[str, str]] = {}
        try:
            saved = json.loads((self.out / LEDGER).read_text() or "{}")
            self._ledger = {scan: entry for scan, entry in saved.items() if entry["state"]}
        except OSError:
            pass
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"--out: {self.out / LEDGER} is not the service's record of its scans, so sinoflow "
                "will not overwrite it. Move it away, or name another folder."
            ) from error

    def arrivals(self) -> list[Arrival]:
        """Return the scans that have settled, and are new or changed since they were queued."""
        ready, seen = [], {}
        for scan, files in self._scans().items():
            try:
                signature, changed = signature_of(files)
            except OSError:  # a file was renamed just now
                continue
            known = self._ledger.get(str(scan), {})
            if not files or (known.get("signature") == signature and known["state"] != STARTED):
                continue
            # The second clock is for a file server whose own runs ahead.
            seen[signature] = self._first_seen.get(signature, time.time())
            if time.time() - min(changed, seen[signature]) >= self.settle_s:
                ready.append(Arrival(scan, signature))
        self._first_seen = seen
        return ready

    def refreshed(self, arrival: Arrival) -> Arrival:
        """Return a scan as it is now, or as it was if it cannot be read."""
        with suppress(OSError, KeyError):
            return Arrival(arrival.scan, signature_of(self._scans()[arrival.scan])[0])
        return arrival

    def runs(self, *states: str) -> dict[Arrival, str]:
        """Return the scans in these states, with the ids of their flow runs."""
        return {
            Arrival(Path(scan), entry["signature"]): entry["flow_run"]
            for scan, entry in self._ledger.items()
            if entry["state"] in states and "flow_run" in entry
        }

    def forget(self, state: str) -> None:
        """Make the scans in a state count as new again."""
        self._ledger = {scan: e for scan, e in self._ledger.items() if e["state"] != state}

    def note(self, arrival: Arrival, state: str, reason: str = "", **more: str) -> None:
        """Record a scan's state. STARTED is always written, as it proves that writing works."""
        entry = {"signature": arrival.signature, "state": state, "reason": reason, **more}
        if self._ledger.get(str(arrival.scan)) == entry and state != STARTED:
            return
        self._ledger[str(arrival.scan)] = entry
        self.out.mkdir(parents=True, exist_ok=True)
        partial = self.out / f".{LEDGER}.{uuid.uuid4().hex[:12]}.partial"
        partial.write_text(json.dumps(self._ledger, indent=2))
        partial.replace(self.out / LEDGER)

    def _scans(self) -> dict[Path, list[Path]]:
        """Return each scan with all its files. What a spec names is no scan of its own."""
        specs, others = {}, {}
        for child in sorted(self.folder.iterdir()):
            if self._is_ignored(child) or child.suffix.lower() in _NOTES:
                continue
            files = self._files_in(child) if child.is_dir() else [child]
            own = [file for file in files if file.name == SPEC_NAME or file == child]
            for spec in (file for file in own if file.suffix.lower() == ".toml"):
                beside = [f for f in files if spec.parent in f.parents]
                specs[spec] = sorted({*beside, *_named_by(spec)})
            if not any(file in specs for file in own):
                others[child] = files
        named = {realpath(file) for files in specs.values() for file in files}
        return specs | {
            child: files
            for child, files in others.items()
            if not any(realpath(file) in named for file in files)
        }

    def _files_in(self, folder: Path) -> list[Path]:
        found = []
        for top, folders, names in os.walk(folder):
            folders[:] = [name for name in folders if not self._is_ignored(Path(top, name))]
            found += [Path(top, name) for name in names if Path(top, name).is_file()]
        return sorted(found)

    def _is_ignored(self, path: Path) -> bool:
        hidden = path.name.startswith(".") or path.suffix.lower() in _UNFINISHED
        return hidden or realpath(path) in self._ignored


def _named_by(spec: Path) -> list[Path]:
    """Return the files that a spec names, as far as they have arrived."""
    files: list[Path] = []
    with suppress(Exception):  # the run itself will tell what is wrong
        for _, source in sources_in(load(spec).spec):
            with suppress(SinoflowError, OSError):
                files += source.named_files()
    return files
