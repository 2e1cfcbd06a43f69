"""The README's first circuit solves the equation that it names, and looks as the README shows it."""

import re
from pathlib import Path

import numpy as np

README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")


def test_the_first_circuit_follows_its_reverse_sde_and_is_drawn_as_shown(capsys):
    code, drawing = re.findall(r"^```(?:python|text)\n(.*?)^```", README, re.MULTILINE | re.DOTALL)[:2]
    names = {}
    exec(code, names)
    x, state = names["x"], names["state"]
    for t, kick in zip((1, 0.75, 0.5, 0.25), names["noise"], strict=True):
        x = x * np.exp(-0.25 / (np.array([0.5, 2]) + t)) + kick
    np.testing.assert_allclose(state[:2] / state[2:4], x, atol=1e-4)
    assert capsys.readouterr().out.endswith(drawing)
