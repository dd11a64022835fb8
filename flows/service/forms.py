"""The flows that the service offers. Their signatures and docstrings make the dashboard's forms."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import Field

from sinoflow.flows.engine.flow import make_flow
from sinoflow.flows.scans import flow_of
from sinoflow.flows.service.folders import name_in
from sinoflow.flows.service.scan_run import Defaults, Request, run_request
from sinoflow.pipeline.formats.writers import Format
from sinoflow.pipeline.solve.methods import METHODS
from sinoflow.pipeline.solve.priors.choice import prior_names
from sinoflow.pipeline.solve.problem import Modality

if TYPE_CHECKING:
    from prefect import Flow

AS_IN_SPEC = "as in the spec"


def scan_flow(modality: Modality, defaults: Defaults) -> "Flow[..., Any]":
    """Return the flow of a modality's deployment, which takes the service's folders and cluster."""

    def reconstruct(
        scan: str,
        redo: str = "none",
        until: str = "none",
        method: str = AS_IN_SPEC,
        iterations: Annotated[int, Field(ge=0)] | None = None,
        strength: Annotated[float, Field(ge=0)] | None = None,
        prior: str = AS_IN_SPEC,
        formats: list[Format] | None = None,
        settings: list[str] | None = None,
        out: str = "",
    ) -> None:
        """Reconstruct a scan. Stages that are in the store are not computed again.

        Args:
            scan: The path of a scan.toml, of its folder, or of a scanner's data, on the service's
                machine. It may start from the watched folder.
            redo: Compute this stage and those after it again, though they are in the store.
            until: Stop after this stage. Only the last, export, writes an image.
            method: The solver. auto suits most scans.
            iterations: Exactly this many. Without a number, the spec or the stopping rule decides.
            strength: Of the prior: above 1 for less noise, below 1 for more sharpness.
            prior: The penalty on roughness.
            formats: Further copies of the image, beside image.nii.
            settings: Other changes to the spec, each as table.key=value.
            out: The folder for the results, starting from the service's. By default one named after
                the scan. If it holds an image already, NAME-run2 is used, and so on. A report
                outside the service's folder is not served.
        """
        fields = {
            "recon.method": method,
            "recon.iterations": iterations,
            "recon.strength": strength,
            "recon.prior": prior,
            "output.formats": formats or None,
        }
        changes = [f"{k}={v}" for k, v in fields.items() if v not in (None, "", AS_IN_SPEC)]
        last, first = (None if stage == "none" else stage for stage in (until, redo))
        changes = [*filter(str.strip, settings or ()), *changes]
        run_request(Request(_unpadded(scan), out.strip(), changes, last, first), defaults)

    def run_name(parameters: Mapping[str, Any]) -> str:
        return name_in(defaults.watch, Path(_unpadded(parameters["scan"])))

    stages = _one_of("none", *get_args(flow_of(modality).StageName))
    reconstruct.__annotations__ |= {
        "redo": stages,
        "until": stages,
        "method": _one_of(AS_IN_SPEC, *METHODS[modality], ""),  # release 0.1.0's default is ""
        "prior": _one_of(AS_IN_SPEC, *prior_names()),
    }
    about = f"Reconstruct a {modality.upper()} scan."
    return make_flow(reconstruct, modality, run_name).with_options(description=about)


def watch_flow(look: Callable[[], None]) -> "Flow[..., Any]":
    """Return the flow of the deployment whose schedules say when to look at the watched folder."""

    def watch() -> None:
        """Look for new scans in the watched folder, and queue a run for each.

        Without a schedule the service looks every 30 s. With schedules it looks as they say, and a
        scheduled look that finds nothing leaves no run.
        """
        look()

    return make_flow(watch, "watch", lambda _: "look")


def with_plain_fields(schema: dict[str, Any]) -> dict[str, Any]:
    """Return a form's schema with each "X or None" as an X that may be left empty.

    The dashboard hides the first kind behind a choice of type. The server takes null for both.
    """
    fields = {}
    for name, field in schema["properties"].items():
        rest = {key: value for key, value in field.items() if key not in ("anyOf", "default")}
        fields[name] = rest | field["anyOf"][0] if "anyOf" in field else field
    return schema | {"properties": fields}


def _unpadded(path: str) -> str:
    """Return a path without the spaces that were pasted with it, unless they belong to its name."""
    return path if os.path.exists(path) else path.strip()


def _one_of(*choices: str) -> object:
    return Literal[choices]
