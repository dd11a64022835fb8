"""What the commands do. Each takes its options by name, and imports only what it needs."""

import json as json_text
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from sinoflow.flows import scans
from sinoflow.flows.choices import Choices
from sinoflow.flows.engine.servers import OwnServer, start_server, wants_prefect
from sinoflow.flows.records import RECORD
from sinoflow.flows.terminal import Display, print_table, tell
from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.parallel.cores import machine_cores, using_cores
from sinoflow.pipeline.progress import size_text, time_text

if TYPE_CHECKING:
    from sinoflow.flows.planning import Plan


def run(
    scan: Sequence[Path],
    out: Path | None,
    settings: Sequence[str],
    json: bool,
    **choices: Unpack[Choices],
) -> int:
    """Reconstruct scans, print their warnings and their results' places, and return the status."""
    start_server(None)
    if len(scan) > 1:
        return _run_batch(scan, out or Path("batch-out"), settings, json, **choices)
    ending = "repeat" if scan[0].suffix.lower() == ".json" else "out"
    out = out or Path(f"{scans.name_of(scan[0].expanduser())}-{ending}")
    _run(scan[0], out, settings, json, None, **choices)
    return 0


def _run_batch(
    paths: Sequence[Path],
    out: Path,
    settings: Sequence[str],
    json: bool,
    **choices: Unpack[Choices],
) -> int:
    from sinoflow.flows.batching import run_batch

    batch = run_batch(paths, out=out, settings=settings, progress=True, **choices)
    if json:
        listed = [
            {"name": i.name, "scan": str(i.scan), "state": i.state, "error": i.error}
            | {"run": i.run and i.run.record}
            for i in batch.items
        ]
        print(json_text.dumps(listed, indent=2))
    else:
        print_table(batch.table())
    tell(f"Wrote {batch.index}.")
    states = {item.state for item in batch.items}
    return 2 if "bad input" in states else int("failed" in states)


def _run(
    scan: scans.ScanLike,
    out: Path,
    settings: Sequence[str],
    json: bool,
    prefect: bool | None,
    **choices: Unpack[Choices],
) -> None:
    from sinoflow.flows import running

    result = running.run(
        scan, out=out, settings=settings, prefect=prefect, progress=True, **choices
    )
    for warning in result.record["warnings"]:
        tell(f"warning: {warning}")
    names = ("image.nii", "report.html") if "export" in result.artifacts else (RECORD,)
    written = " and ".join(str(out / name) for name in names)
    tell(f"Wrote {written} in {time_text(result.record['seconds'])}.")
    if json:
        print(json_text.dumps(result.record, indent=2))


def compare(a: Path, b: Path, out: Path | None, store: Path, json: bool) -> None:
    """Print how two results differ, and write a page with pictures."""
    from sinoflow.flows import comparing

    out = out or Path("-vs-".join(scans.name_of(result.expanduser()) for result in (a, b)))
    found = comparing.compare(a, b, out=out, store=store)
    if json:
        print(json_text.dumps(asdict(found), indent=2))
    for section in () if json else comparing.tables_of(found):
        if section.text:
            print(section.text)
        print_table(section.table)
        print()
    for warning in found.warnings:
        tell(f"warning: {warning}")
    tell(f"Wrote {out / comparing.PAGE}.")


def sweep(
    scan: Path, vary: str, out: Path | None, settings: Sequence[str], **choices: Unpack[Choices]
) -> None:
    """Reconstruct a scan with several values of one setting, and print the page's path."""
    from sinoflow.flows import sweeping

    tell(f"Wrote {sweeping.sweep(scan, vary, out, settings, **choices)}.")


def demo(
    modality: str,
    out: Path | None,
    workers: int | None,
    store: Path,
    settings: Sequence[str],
    json: bool,
    memory: str | None,
) -> None:
    """Simulate the example scan into `out`/data, and reconstruct it into `out`."""
    from sinoflow.flows.output import results, unrecorded
    from sinoflow.flows.output.delivery import Delivery

    out = out or Path(f"sinoflow-demo-{modality}")
    delivery = Delivery(out, "run", partial(unrecorded.of_run, out, store))
    delivery.check(["image.nii", results.REPORT, RECORD])  # before the simulation
    spec = Path(str(files("sinoflow.data_specs") / "examples" / f"{modality}-demo.toml"))
    prefect, scan = wants_prefect(None) is not False, out / "data" / scans.SPEC_NAME
    server = start_server(prefect)
    simulate(spec, out / "data", [], workers, memory)
    named = replace(scans.load(scan, settings), called=f"{modality.upper()} demo")
    if isinstance(server, OwnServer):
        from sinoflow.flows.warming import compile_while_starting

        compile_while_starting(server, named)
    _run(named, out, [], json, prefect, store=store, workers=workers, memory=memory)


def simulate(
    spec: Path, out: Path, settings: Sequence[str], workers: int | None, memory: str | None
) -> None:
    """Write a simulated scan, with its progress on the terminal."""
    with Display() as display, using_cores(workers or machine_cores()):
        written = scans.simulate(spec, out, settings, partial(display.update, "simulate"), memory)
        display.finish("simulate", f"wrote {written}")


def init(data: Path, out: Path | None) -> None:
    """Write a scan.toml for a scanner's files, and print what was found and what is left open."""
    from sinoflow.pipeline.formats.template import summary

    path, found = scans.write_spec(data, out)
    for line in summary(found):
        tell(line)
    todo = f" Fill in {', '.join(found.unknown)}." if found.unknown else ""
    tell(f"Wrote {path}.{todo} Then: sinoflow run {path}")


def plan(scan: Path, settings: Sequence[str], json: bool, **choices: Unpack[Choices]) -> None:
    """Print a scan's stages and its needs, also if it is refused as too large."""
    from sinoflow.flows import planning

    try:
        _print_plan(planning.plan(scan, settings=settings, **choices), json)
    except planning.DoesNotFit as refusal:
        _print_plan(refusal.plan, json)
        raise


def _print_plan(found: "Plan", json: bool) -> None:
    for warning in found.warnings:
        tell(f"warning: {warning}")
    if json:
        print(json_text.dumps(asdict(found), indent=2))
        return
    for stage in found.stages:
        state = "cached" if stage["cached"] else "to run"
        print(f"{stage['name']:<12} {stage['key'] or '':<24}  {state}")
    if all(stage["cached"] for stage in found.stages):
        print("Nothing to compute: no time, memory or disk to speak of.")
    else:
        print(
            f"All stages need about: time {time_text(found.seconds)}, "
            f"memory {size_text(found.memory_bytes)}, disk {size_text(found.disk_bytes)}."
        )
    if found.spills and found.stages[0]["key"]:
        print("The scan does not fit that memory whole, so its slabs will wait in the store.")


def bench(workload: str, workers: int | None, scheduler: str | None, json: bool) -> None:
    """Time a forward and a back projection of one workload, and print the figures."""
    from sinoflow.pipeline.ct.workloads import WORKLOADS
    from sinoflow.pipeline.parallel.opening import open_cluster

    if workload not in (known := [*WORKLOADS, "pet", "pet-tof"]):
        raise InputError(f"There is no workload '{workload}'. {suggestion(workload, known)}")
    with closing(open_cluster(workers, scheduler)) as cluster, using_cores(cluster.cores):
        times = scans.flow_of("ct" if workload in WORKLOADS else "pet").bench(cluster, workload)
    times = {"workload": workload, "workers": cluster.cores, **times}
    if json:
        print(json_text.dumps(times, indent=2))
        return
    for name, value in times.items():
        print(f"{name:<12} {value:.4g}" if isinstance(value, float) else f"{name:<12} {value}")
