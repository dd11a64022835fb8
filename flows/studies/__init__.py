"""The papers' experiments, as flows over the ordinary stages. All their data are simulated."""

import json
import time
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from sinoflow.flows.engine.flow import flow
from sinoflow.flows.engine.launching import launch
from sinoflow.flows.output.folder import check_free, make_folder, write_whole
from sinoflow.flows.reconstruction import log_written
from sinoflow.flows.studies.lab import Lab
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section

#: Each is a module here, whose docstring is the page's title and whose `study(lab)` does the work.
STUDIES = (
    "patchwork",
    "helical-bias-noise",
    "resolution-noise",
    "incomplete",
    "metal",
    "insert",
    "normalisation",
    "nema",
)


def study(
    name: str,
    out: Path | None,
    store: Path,
    workers: int | None,
    size: str,
    scanner: Path | None = None,
) -> None:
    """Write study.html and study.json. `scanner` is a spec whose scanner `nema` measures."""
    if name not in STUDIES:
        raise InputError(f"There is no study '{name}'. {suggestion(name, STUDIES)}")
    if scanner and name != "nema":
        raise InputError(f"--scanner: the study '{name}' has its paper's scanner. Remove the flag.")
    out = out or Path(f"{name}-study")
    for result in "study.html", "study.json":
        check_free(out / result)
    named = {"name": name, "out": str(out), "store": str(store), "workers": workers, "size": size}
    launch(
        repeat_study,
        None,
        lambda: None,
        **named,
        scanner=str(scanner.absolute()) if scanner else None,
    )


@flow(name="study", run_name=lambda parameters: parameters["name"])
def repeat_study(
    name: str, out: str, store: str, workers: int | None, size: str, scanner: str | None = None
) -> None:
    """Repeat a paper's experiment. Each of its reconstructions is a subflow."""
    module, began = import_module(f"{__name__}.{name.replace('-', '_')}"), time.perf_counter()
    lab = Lab(
        size, make_folder(Path(out)), Path(store), workers, Path(scanner) if scanner else None
    )
    module.study(lab)
    rows = [("Claim", "Paper", "Ours"), *((c.text, c.paper, c.ours) for c in lab.claims)]
    summary = Section("The paper and we", f"Simulated data, at the {size} size.", table=rows)
    write_whole(
        lab.out / "study.html", page(str(module.__doc__).rstrip("."), [summary, *lab.sections])
    )
    record = {"study": name, "size": size, "seconds": time.perf_counter() - began}
    write_whole(
        lab.out / "study.json",
        json.dumps(record | {"claims": list(map(asdict, lab.claims))}, indent=1),
    )
    log_written(lab.out / "study.html")
    for claim in lab.claims:
        tell(f"{claim.text}: {claim.ours} (paper: {claim.paper})")
    tell(f"wrote {lab.out / 'study.html'}")
