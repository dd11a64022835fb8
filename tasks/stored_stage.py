"""An artifact with what it was made from, as far as the store still holds that."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.store import Store
from sinoflow.pipeline.store.upkeep import items_of


@dataclass(frozen=True)
class StoredStage:
    """An artifact of any release."""

    artifact: Artifact
    crystals: Source | None = None  # where a PET scanner's table lies now, if that is known
    beside: Collection[str] = ()  # the keys of the run whose stage it is, if one is known

    @property
    def name(self) -> str:
        """The stage's name."""
        return str(self.artifact.attrs["stage"])

    @property
    def modality(self) -> str:
        """Either "ct" or "pet". The stages that both have are told apart by what they hold."""
        if self.name in ("reconstruct", "export"):
            is_ct = self.artifact.attrs.get("unit", "1/mm") == "1/mm"
        else:
            is_ct = self.name in ("calibrate", "spectrum", "start")
            is_ct |= ct_arrays.VIEWS in self.artifact or ct_arrays.SUPPORT in self.artifact
        return "ct" if is_ct else "pet"

    def argument(self, parameter: str) -> Any:
        """Return one of the stage's arguments as its key saw it, or None if it had none."""
        attrs = self.artifact.attrs
        if not (names := attrs.get("parameters")):  # release 0.1.0 had them in today's order
            module = import_module(f"sinoflow.tasks.{self.modality}.{self.name}")
            names = getattr(module, self.name).stage.parameters
        return dict(zip(names, attrs["arguments"], strict=False)).get(parameter)

    def input(self, parameter: str) -> Artifact | None:
        """Return the artifact that the stage took for a parameter, or None if it took none."""
        if not (found := self._artifact_of(self.argument(parameter))):
            return None
        if not found.is_whole():
            raise InputError(
                f"The stored {self.name} {self.artifact.key} cannot be laid out without its input "
                f"{found.key}, which is gone from the store or damaged. Run the scan again."
            )
        return found

    def ancestors(self) -> Iterator[Artifact]:
        """Yield the artifacts that this one was made from, the nearest first."""
        found, seen = [self.artifact], set()
        for artifact in found:
            for source in filter(None, map(self._artifact_of, artifact.attrs["arguments"])):
                if source.key not in seen and source.is_whole():
                    found.append(source)
                    yield source
                seen.add(source.key)

    def ancestor(self, stage: str) -> Artifact | None:
        """Return the artifact of an earlier stage, if it is still in the store."""
        return next((found for found in self.ancestors() if found.attrs["stage"] == stage), None)

    def descendant(self, stage: str) -> Artifact | None:
        """Return a later stage that took this one: that of its run, or else the last used."""
        store = Store(self.artifact.path.parents[1])
        keys = self.beside or [item.key for item in items_of(store) if item.stage == stage][::-1]
        for found in filter(None, map(store.find, keys)):
            attrs = found.attrs
            if attrs["stage"] == stage and {"artifact": self.artifact.key} in attrs["arguments"]:
                return found
        return None

    def _artifact_of(self, argument: object) -> Artifact | None:
        if isinstance(argument, dict) and "artifact" in argument:
            return Artifact(self.artifact.path.with_name(argument["artifact"]))
        return None
