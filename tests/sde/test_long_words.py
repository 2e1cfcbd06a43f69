"""The time step's stated error, for Pauli words of any length."""

import math
import warnings

import numpy as np
import pennylane as qp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pennylane.pauli import string_to_pauli_word as spelt
from scipy.linalg import expm

import qdiffuse as qd
from qdiffuse.dilations.pauli import spelt_on, word_matrix
from qdiffuse.sde.operators.algebra import shortened
from reference.sde import moment_equation
from reference.trials.step_error import moment_by_parts

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=20)


def random_letters(rng, wires):
    letters, places = np.full(wires, "I"), rng.choice(wires, rng.integers(1, wires + 1), replace=False)
    letters[places] = rng.choice(list("XYZ"), len(places))
    return "".join(letters)


def true_and_stated(A, wires):
    start = np.eye(2**wires)[0]
    found = qd.solve(qd.LinearSDE(A + 0 * qp.I(range(wires))), start, [0, 1], 0.25, dilation="compact")
    ends = found.ys[-1, 0].numpy(), expm(qp.matrix(A, range(wires))) @ start
    ours, exact = (np.outer(end, end.conj()) for end in ends)
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact), found.step_error


@pytest.mark.parametrize("wires, within", [(5, 0.1), (7, 0.4)])
def test_words_that_commute_once_cut(wires, within):
    with pytest.warns(qd.QdiffuseWarning, match="time step is too long"):
        error, stated = true_and_stated(-3j * (spelt("X" * wires) + spelt("Z" * wires)), wires)
    assert error == pytest.approx(0.18, abs=0.01) and stated == pytest.approx(error, rel=within)


@seeded
@given(st.integers(0, 10**6))
def test_the_stated_error_of_any_sum_holds_or_is_said_to_be_unknown(seed):
    rng = np.random.default_rng(seed)
    wires, count = rng.integers(5, 8), rng.integers(2, 14)
    weights = rng.normal(size=(count, 2)) @ [2j, rng.choice([0, 0.3])] / count**0.5
    with warnings.catch_warnings(record=True, action="always") as caught:
        error, stated = true_and_stated(
            qp.dot(weights, [spelt(random_letters(rng, wires)) for _ in weights]), wires
        )
    assert error < 2 * stated + 1e-9 and (stated < 0.03 or caught)


def test_noise_that_meets_a_long_word_beyond_a_patch():
    A, B = -4j * spelt("XXXXXXX") - 0.5 * qp.I(0), spelt("IIZZZZZ")
    sde, start = qd.LinearSDE(A, [B]), np.eye(128)[0]
    exact = moment_equation(qp.matrix(A, range(7)), [qp.matrix(B, range(7))], np.diag(start) + 0j, [0, 0.5])[
        -1
    ]
    error = np.linalg.norm(moment_by_parts(sde, start, 0.5, 2) - exact) / np.linalg.norm(exact)
    with pytest.warns(qd.QdiffuseWarning, match="time step is too long"):
        assert error / 2 < qd.solve(sde, start, [0, 0.5], 0.25).step_error < 2 * error


def test_too_many_long_words_cannot_be_estimated():
    words = ["X" + "".join(one) for one in np.random.default_rng(0).choice(list("XYZ"), (30, 7))]
    with pytest.warns(qd.QdiffuseWarning, match="could not be estimated"):
        assert true_and_stated(qp.dot([0.1j] * 30, list(map(spelt, words))), 8)[1] == math.inf


@seeded
@given(st.integers(0, 10**6))
def test_shortened_words_multiply_as_the_long_ones_do(seed):
    rng = np.random.default_rng(seed)
    spelling = [random_letters(rng, 3) for _ in range(rng.integers(1, 12))]
    words = [tuple((2 * at, letter) for at, letter in enumerate(one) if letter != "I") for one in spelling]
    images, weights = shortened(words, 3), rng.normal(size=len(words))
    short = [images[word][0] * word_matrix(spelt_on(images[word][1], range(3))) for word in words]
    spectra = (
        np.linalg.eigvalsh(np.tensordot(weights, one, 1)) for one in (short, list(map(word_matrix, spelling)))
    )
    np.testing.assert_allclose(*spectra, atol=1e-12)
