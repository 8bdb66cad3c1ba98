"""examples/papers.py, against the papers' printed values and independently computed ones."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import image

SCRIPT = Path(__file__).parents[1] / "examples/papers.py"


@pytest.mark.heavy
def test_it_prints_the_values_and_draws_every_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(tmp_path / "figures")])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    text = re.sub(" +", " ", capsys.readouterr().out)
    for row in [
        "I 0.9929282 1.016219",
        "2 1.5 1 121.1781 121.1781 120.2966",
        "rate 1.162485 1.162485 1.162502",
        "min I 0.05678687 0.05676103",
        "at least 0.0206304 0.01116278 FAILS",
        "0.59 5.59 0.2599415 0.2599415",
        "P. vivax, sigma_beta = 20 1e-08 100%",
        "Case D, sigma_beta = 2 1e-08 0%",
        "1.598652 0.5877396 0.0206304 0.01116278",
    ]:
        assert row in text
    figures = list((tmp_path / "figures").glob("*.png"))
    assert len(figures) == 7
    for figure in figures:
        red, _, blue, _ = image.imread(figure).T
        assert (abs(red - blue) > 0.2).sum() > 1000, f"{figure.name} has no curves"
