"""A field's bands, and the gates that work with them."""

import math

import numpy as np
import pennylane as qp
import pytest

from qdiffuse.costs import counting
from qdiffuse.execution.gate_by_gate import projected_gates, real_gates
from qdiffuse.samplers.field.band_gates import FieldPlaces, band_erasure, form_size
from qdiffuse.samplers.field.bands import Bands
from qdiffuse.samplers.field.operations import FieldPlan
from qdiffuse.samplers.field.run import FieldRun
from reference.field import radii


def random_run(shape, steps=2, readable=False):
    rng, bands = np.random.default_rng(0), Bands.of(shape)
    rho, sizes = rng.uniform(0, 1, (steps, len(bands))), rng.uniform(0.1, 1, len(bands))
    forms = rng.uniform(0, 2 * np.pi, (steps + 1, form_size(sum(bands.bits))))
    return FieldRun(FieldPlan.of(bands, rho, sizes, 2.0, readable), forms)


def by_real_gates(run):
    """The amplitudes by pixel, flag, and all other wires."""
    tape = qp.tape.QuantumScript(projected_gates(run.operations(range(len(run.at)))), [qp.state()])
    (state,) = qp.execute([tape], qp.device("lightning.qubit", wires=len(run.at)), diff_method=None)
    return state.reshape(2**run.at.flag, 2, -1)


@pytest.mark.parametrize("shape", [(2,), (64,), (2, 4), (32, 4), (4, 2, 4)])
def test_the_real_gates_leave_what_the_projector_form_does_and_clear_every_other_wire(shape):
    run = random_run(shape)
    state = by_real_gates(run)
    assert abs(state[:, 0, 0] - run.amplitudes(qp.device("lightning.qubit"))[0].numpy()).max() < 1e-12
    assert np.linalg.norm(state) == pytest.approx(np.linalg.norm(state[:, 0, 0]), rel=1e-12)


def test_a_readable_run_holds_the_same_field_beside_an_even_reference():
    plain, readable = random_run((8, 4)), random_run((8, 4), readable=True)
    field, reference = by_real_gates(readable)[..., 0].T * readable.plan.scale
    assert abs(field - by_real_gates(plain)[:, 0, 0] * plain.plan.scale).max() < 1e-12
    assert abs(reference - readable.plan.reference).max() < 1e-12


@pytest.mark.parametrize("shape", [(1024, 1024), (2**20, 2**20), (256, 64, 128), (2**30,)])
def test_the_gates_of_a_large_field_work_out_the_band_of_each_mode(shape):
    """Too wide for a state vector, so follow single modes through the few basis states that they visit."""
    bands, rng = Bands.of(shape), np.random.default_rng(1)
    at, recipe = FieldPlaces(bands), band_erasure(FieldPlaces(bands))
    gates = list(zip(recipe.slots, recipe.angles(None), strict=True))
    for shell in range(0, bands.shells, max(1, bands.shells // 4)):
        codes = [int(rng.integers(min(side, 2 ** (bands.cell_bits + shell)))) for side in shape]
        mode = sum((z >> k & 1) << p for z, on in zip(codes, at.codes, strict=True) for k, p in enumerate(on))
        number = bands.numbers([np.array([z]) for z in codes]).item()
        state = {mode + sum((number >> k & 1) << p for k, p in enumerate(at.band[::-1])): 1.0}
        for (gate, places), angles in gates:
            state = applied(state, gate, places, angles)
        assert state == {mode: pytest.approx(1)}


def applied(state, gate, places, angles):
    *controls, target = places
    after = {}
    for bits, amplitude in state.items():
        row, one = sum((bits >> p & 1) << k for k, p in enumerate(controls[::-1])), bits >> target & 1
        if gate == "CNOT":
            stay, move = 1 - row, row
        elif gate == "RY":
            stay, move = math.cos(angles[row] / 2), math.sin(angles[row] / 2) * (1 - 2 * one)
        else:
            stay, move = np.exp(1j * angles[row] * (one - 0.5 * (gate == "RZ"))), 0
        for key, factor in ((bits, stay), (bits ^ 1 << target, move)):
            after[key] = after.get(key, 0) + amplitude * factor
    return {bits: amplitude for bits, amplitude in after.items() if abs(amplitude) > 1e-9}


@pytest.mark.parametrize("shape", [(2**16,), (512, 512), (512, 8), (64, 64, 64)])
def test_bands_are_rings_whose_modes_are_counted_without_a_grid(shape):
    bands, k = Bands.of(shape), radii(shape)
    numbers = bands.of_every_wave()
    assert (np.bincount(numbers.ravel(), minlength=len(bands)) == bands.modes).all()
    assert (
        sum(np.bincount(band, modes, len(bands)) for _, band, modes in bands.probes()) == bands.modes
    ).all()
    assert k[numbers == 0].tolist() == [0]
    widths = [k[numbers == band].max() / k[numbers == band].min() for band in np.unique(numbers)[1:]]
    assert max(widths) < (1.8 if len(shape) == 3 else 1.42)


def test_the_counts_are_those_of_the_expanded_gates():
    run = random_run((32, 4))
    operations = run.operations(range(len(run.at)))
    names = [gate.name for gate in real_gates(operations)]
    counts = counting.count([counting.slots_of(operations)])
    assert counts["two_qubit_gates"] == names.count("CNOT")
    assert counts["gates"] + counts["measurements"] == len(names)


def test_the_operations_are_valid():
    run = random_run((4,), steps=1)
    for op in run.operations(range(len(run.at))):
        qp.ops.functions.assert_valid(op, skip_differentiation=True, skip_capture=True)
