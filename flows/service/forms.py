"""The flows that the service offers. Their signatures and docstrings make the dashboard's forms."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from prefect import Flow
from pydantic import Field

CtStage = Literal["none", "ingest", "calibrate", "lut", "start", "reconstruct", "export"]
PetStage = Literal[
    "none", "ingest", "lut", "mumap", "attenuation", "randoms", "normalise", "scatter",
    "reconstruct", "export",
]  # fmt: skip


def scan_flow(modality: str, carry_out: Callable[..., Any]) -> Any:
    """`carry_out` takes the scan, out, settings, until and redo, and gives the flow's state."""

    def reconstruct(
        scan: str,
        redo: Any = "none",
        until: Any = "none",
        method: str = "",
        iterations: Annotated[int, Field(ge=0)] | None = None,
        strength: Annotated[float, Field(ge=0)] | None = None,
        settings: list[str] | None = None,
        out: str = "",
    ) -> Any:
        """Reconstruct a scan. Stages that are in the store are not computed again.

        Args:
            scan: The path of a scan.toml, or of a scanner's data, on the service's machine.
            redo: Compute this stage and those after it again.
            until: Stop after this stage.
            method: In place of the spec's recon.method.
            iterations: In place of the spec's recon.iterations.
            strength: In place of the spec's recon.strength: above 1 for less noise.
            settings: Other changes to the spec, each as table.key=value.
            out: The folder for the results. By default one named after the scan.
        """
        recon = {"method": method or None, "iterations": iterations, "strength": strength}
        changes = [f"recon.{key}={value}" for key, value in recon.items() if value is not None]
        until, redo = (None if stage == "none" else stage for stage in (until, redo))
        return carry_out(scan, out, [*(settings or ()), *changes], until, redo)

    stages = CtStage if modality == "ct" else PetStage
    reconstruct.__annotations__ |= {"redo": stages, "until": stages}
    about = f"Reconstruct a {modality.upper()} scan."
    return Flow(reconstruct, modality, description=about, persist_result=False)


def watch_flow(look: Callable[[], Any]) -> Any:
    def watch() -> Any:
        return look()

    about = "Look for new scans in the watched folder, and reconstruct each."
    return Flow(watch, "watch", description=about, persist_result=False)
