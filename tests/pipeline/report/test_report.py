"""Users' names stay text in every figure."""

import numpy as np

from sinoflow.pipeline import Grid
from sinoflow.pipeline.report import pet_figures
from sinoflow.pipeline.report.figures import drawn, new_figure
from sinoflow.pipeline.report.section import png_base64
from tests.pipeline.pet.scanners import scanner

NAME = r"_$\nosuch{$"


def test_names_are_no_formulas_but_the_powers_along_an_axis_are():
    figure = new_figure(3, 2)
    axes = figure.subplots()
    axes.plot([1, 1e4], label=NAME[1:])
    axes.set(title=NAME, xlabel=NAME, yscale="log")
    axes.legend()
    assert png_base64(figure)
    assert all(label.get_parse_math() for label in axes.get_yticklabels())


def test_a_detector_keeps_any_name_in_its_legend_and_its_title(monkeypatch):
    named, figures = scanner({"name": NAME}, {"name": "insert"}), []
    monkeypatch.setattr(pet_figures, "drawn", lambda a: figures.append(a.figure) or drawn(a))
    assert pet_figures.layout(named, Grid((8, 8, 8), (4, 4, 4)))
    assert [text.get_text() for text in figures[0].axes[0].get_legend().texts] == [NAME, "insert"]
    assert pet_figures.efficiencies(named, np.ones(sum(d.numbers.size for d in named.detectors)))
