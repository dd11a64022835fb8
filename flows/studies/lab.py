"""What a study works with: simulated scans, runs on them, and the page that it fills."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import tomlkit

from sinoflow.data_specs import pet_arrays
from sinoflow.flows.engine.flow import in_flow
from sinoflow.flows.engine.processes import in_processes
from sinoflow.flows.output.folder import make_folder, write_whole
from sinoflow.flows.reconstruction import Run
from sinoflow.flows.running import run_as_flow
from sinoflow.flows.scans import load, simulate
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.formats.nifti import read_nifti
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cores import machine_cores
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.report.figures import new_figure, show_plane
from sinoflow.pipeline.report.section import Section, png_base64
from sinoflow.pipeline.store.keys import key_of
from sinoflow.tasks.ct.export import cropped

Value = TypeVar("Value")
SIZES = "tiny", "quick", "full"
Curve = tuple[Sequence[float] | Array, Sequence[float] | Array]  # its x and its y
Curves = Mapping[str, Curve]


@dataclass(frozen=True)
class Claim:
    """One statement of a paper, with the paper's figure and ours."""

    text: str
    paper: str
    ours: str
    values: tuple[float, ...]  # the numbers in `ours`


@dataclass(frozen=True)
class Outcome:
    """A reconstruction."""

    image: Array
    grid: Grid
    run: Run

    @property
    def costs(self) -> Array:
        """The cost before each iteration."""
        return np.array(self.run.record["costs"])

    @property
    def seconds(self) -> float:
        """Of the solver, when it was computed."""
        return float(self.run.artifacts["reconstruct"].attrs["seconds"])


@dataclass
class Lab:
    """A study's size, folder and store, and the claims and sections that it has made so far."""

    size: str
    out: Path
    store: Path
    workers: int | None = None
    scanner: Path | None = None
    """The user's own spec, whose scanner the study measures."""
    claims: list[Claim] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    def pick(self, tiny: Value, quick: Value, full: Value) -> Value:
        """Return the value for this study's size."""
        return (tiny, quick, full)[SIZES.index(self.size)]

    def simulate(self, modality: str, **tables: object) -> Path:
        """Return the scan.toml of a simulation with these tables. It is made once."""
        folder = self.out / "data" / key_of(modality, tables)[:12]
        if not (folder / "scan.toml").exists():
            tell(f"simulating {folder.name}")
            spec = tomlkit.dumps({"format": 1, "modality": modality, **tables})
            write_whole(make_folder(folder) / "simulation.toml", spec)
            simulate(folder / "simulation.toml", folder)
        return folder / "scan.toml"

    def truth(self, scan: Path) -> Array:
        """Return a simulated scan's true image, as (z, y, x)."""
        return np.asarray(read_nifti(scan.parent / "truth.nii")[0])

    def stages(self, scan: Path, until: str, **tables: Mapping[str, object]) -> Run:
        """Run a scan up to a stage. Each keyword is a table of settings."""
        settings = [
            f"{table}.{key}={tomlkit.item(value).as_string()}"
            for table, entries in tables.items()
            for key, value in entries.items()
        ]
        tell(label := " ".join([scan.parent.name, *settings]))
        named = replace(load(scan, settings), label=label)
        return run_as_flow(named, (), in_flow(), None, self.store, until, workers=self.workers)

    def reconstruct(
        self, scan: Path, tables: Mapping[str, Mapping[str, object]] | None = None, **recon: object
    ) -> Outcome:
        """Reconstruct a scan with these keys of [recon], and return its output image."""
        done = self.stages(scan, "reconstruct", recon=recon, **(tables or {}))
        final = done.artifacts["reconstruct"]
        if done.record["spec"]["modality"] == "pet":
            image = read_map(final, pet_arrays.IMAGE)
            return Outcome(image.values, image.grid, done)
        grid = Layout.from_plain(done.artifacts["lut"].attrs["layout"]).output
        return Outcome(cropped(final, grid)[:], grid, done)

    def side_by_side(
        self, part: Callable[..., Value], calls: Sequence[tuple[object, ...]]
    ) -> list[Value]:
        """Return part(lab, *call) for each call, from processes that share out the cores.

        Small scans spend their time in the interpreter, where more threads gain nothing.
        """
        cores = self.workers or machine_cores()
        count = min(cores, len(calls))
        if count == 1:
            return [part(self, *call) for call in calls]
        lab = Lab(self.size, self.out, self.store, cores // count, self.scanner)
        return in_processes(part, [(lab, *call) for call in calls], count)

    def claim(self, text: str, paper: str, form: str, *values: float) -> None:
        """Record a claim. `form` formats our values."""
        self.claims.append(Claim(text, paper, form.format(*values), tuple(map(float, values))))

    def table(self, title: str, text: str, rows: Sequence[Sequence[str]]) -> None:
        """Add a section with a table, whose first row is its header."""
        self.sections.append(Section(title, text, table=rows))

    def plot(
        self, title: str, text: str, panels: Sequence[tuple[str, str, Curves]], log: bool = False
    ) -> None:
        """Add a section of plots. Each panel is its x label, its y label and its curves by name."""
        figure = new_figure(4.2 * len(panels) + 1, 3.6)
        for axes, (x, y, curves) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            for name, (across, up) in curves.items():
                axes.plot(across, up, ".-" if len(up) < 40 else "-", label=name)
            axes.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
            axes.legend()
        self.sections.append(Section(title, text, png_base64(figure)))

    def pictures(
        self,
        title: str,
        text: str,
        images: Mapping[str, Array],
        grid: Grid,
        window: tuple[float, float],
        across: int = 2,
    ) -> None:
        """Add a section with the middle plane of each image, all in one window."""
        figure = new_figure(3.2 * len(images) + 1, 3.3)
        for axes, (name, image) in zip(
            figure.subplots(1, len(images), squeeze=False)[0], images.items(), strict=True
        ):
            shown = show_plane(
                axes, image, grid, across, grid.size[across] // 2, vmin=window[0], vmax=window[1]
            )
            axes.set_title(name)
        figure.colorbar(shown, ax=figure.axes, shrink=0.7)
        self.sections.append(Section(title, text, png_base64(figure)))


def rms(values: Array) -> float:
    """Return the root of the mean square."""
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def at(x: float, curve: Curve) -> float:
    """Return a curve's value at x, and NaN beyond its ends."""
    order = np.argsort(curve[0])
    return float(np.interp(x, np.array(curve[0])[order], np.array(curve[1])[order], np.nan, np.nan))


def shape(
    kind: str, size_mm: Sequence[float], centre_mm: Sequence[float] = (0, 0, 0), **more: float | str
) -> dict[str, object]:
    """Return one entry of a simulation's [[shapes]]."""
    return {"shape": kind, "size_mm": list(size_mm), "centre_mm": list(centre_mm), **more}
