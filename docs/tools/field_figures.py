"""Draws the figures of docs/fields.md: ``python docs/tools/field_figures.py [FOLDER]``."""

import sys
from pathlib import Path

import numpy as np
import pennylane as qp
from matplotlib.figure import Figure

import qdiffuse as qd
from qdiffuse.samplers.field.plots import field_grid

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "images"
POWERS = {
    "k⁻²": lambda k: k**-2,
    "k⁻³": lambda k: k**-3,
    "exp(−(k/8)²)": lambda k: np.exp(-((k / 8) ** 2)),
    "8 ≤ k < 16": lambda k: (k >= 8) & (k < 16),
}


def samples():
    fields = [qd.sample(qd.from_spectrum((256, 256), power), 1).samples[0] for power in POWERS.values()]
    return field_grid(np.stack(fields), len(fields), list(POWERS), shared=False)


def bands_and_costs():
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.25))
    numbers = np.fft.fftshift(qd.from_spectrum((128, 128), POWERS["k⁻³"]).score.bands.of_every_wave())
    left.imshow(numbers * 7 % 20, cmap="tab20", extent=(-64.5, 63.5) * 2, origin="lower")
    left.set(title="The bands of a 128×128 field", xlabel="k along one axis", ylabel="k along the other")

    sides, (rule,) = 2 ** np.arange(3, 21), qp.list_decomps(qp.MottonenStatePreparation)
    ours = [qd.resources(qd.from_spectrum((side, side), POWERS["k⁻³"])).two_qubit_gates for side in sides]
    counts = (rule.compute_resources(num_wires=2 * int(side).bit_length() - 2).gate_counts for side in sides)
    right.loglog(sides, [one[qp.resource_rep(qp.CNOT)] for one in counts], "s-", ms=3, label="qp.StatePrep")
    right.loglog(sides, ours, "o-", ms=3, label="qd.FieldState")
    right.set_xscale("log", base=2)
    right.set(title="The CNOTs of one try", xlabel="pixels along a side of a square field", ylabel="CNOTs")
    right.grid(alpha=0.3)
    right.legend()
    return figure


samples().savefig(FOLDER / "field_samples.png", dpi=100)
bands_and_costs().savefig(FOLDER / "field_costs.png", dpi=100)
