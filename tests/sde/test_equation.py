import numpy as np
import pytest
import scipy.sparse
import torch

import qdiffuse as qd

EYE = np.eye(2)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        scipy.sparse.csr_array,
        lambda a: torch.tensor(a, dtype=torch.float32),
        lambda a: torch.tensor(a).to_sparse(),
        lambda a: lambda t: scipy.sparse.coo_matrix(a),
    ],
)
def test_every_kind_of_coefficient_gives_the_same_equation(convert):
    A, B = np.array([[1.0, 2], [0, 3]]), np.array([[0.0, 0.5], [0, 0]])
    found = qd.LinearSDE(convert(A), [convert(B)]).at(0.3)
    assert found.A.tolist() == A.tolist() and found.B.tolist() == [B.tolist()]


def test_channels_come_as_a_list_a_stack_or_one_function():
    C = np.arange(6.0).reshape(3, 2)
    for given in (C, list(C), lambda t: t * C, [lambda t, row=row: t * row for row in C]):
        assert qd.LinearSDE(EYE, C=given).at(1).C.tolist() == C.tolist()


def test_an_optimisers_update_is_seen():
    A = torch.nn.Parameter(torch.zeros(1, 1))
    sde = qd.LinearSDE(A)
    A.data += 2
    assert sde.at(0).A.item() == 2


@pytest.mark.parametrize(
    "terms, message",
    [
        ({"A": np.ones((2, 3))}, "A must be a square"),
        ({"A": [[np.nan, 0], [0, 1]]}, "A must be finite"),
        ({"A": None}, "A must hold numbers"),
        ({"B": EYE}, r"B must be a list .* write B=\[B1\]"),
        ({"B": EYE.tolist()}, r"B must be a list .* write B=\[B1\]"),
        ({"B": 0.3}, "B must be a list"),
        ({"B": [EYE, np.eye(3)]}, r"B\[1\] must have shape \(2, 2\)"),
        ({"B": [EYE * np.nan]}, r"B\[0\] must be finite"),
        ({"C": [1.0, 2.0]}, "C must be a list with one vector"),
        ({"C": np.ones((2, 3))}, r"C must be .* each of shape \(2,\)"),
        ({"B": [EYE], "C": EYE}, "B has 1 and C has 2"),
        ({"D": np.ones((2, 1))}, r"D must have shape \(2,\)"),
        ({"scale": [1, 0]}, "scale must be"),
        ({"scale": [1, 1, 1]}, "scale must have shape"),
    ],
)
def test_a_bad_coefficient_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        qd.LinearSDE(**{"A": EYE, **terms})


@pytest.mark.parametrize("run", [qd.solve, qd.second_moment])
@pytest.mark.parametrize(
    "terms, arguments, message",
    [
        ({"A": lambda t: EYE * (np.nan if t > 0.7 else 1)}, {}, r"A\(t=0.75\) must be finite"),
        ({"B": [lambda t: np.eye(3)]}, {}, r"B\[0\] must have shape"),
        ({"C": lambda t: np.ones((1 + (t > 0.5), 2))}, {}, "must keep their shapes"),
        ({"A": np.diag([0, -1e12])}, {}, "A and B need .* refreshes"),
        ({}, {"x0": [1, 2, 3]}, "x0 must have shape"),
        ({}, {"x0": [[1], [2]]}, "x0 must have shape"),
        ({}, {"x0": [1, np.nan]}, "x0 must be finite"),
        ({}, {"ts": [0, 1, 0.5]}, r"ts must increase, but ts\[1\] = 1"),
        ({}, {"ts": [0, 0]}, "ts must increase"),
        ({}, {"ts": 1.0}, "ts must be a flat list"),
        ({}, {"dt": 0}, "dt must be"),
        ({}, {"order": 3}, "order must be"),
        ({}, {"refresh": "never"}, "refresh must be"),
        ({}, {"refresh": None}, "refresh=None needs a chain"),
        ({}, {"readout": "all"}, "readout must be"),
        ({}, {"tolerance": -1}, "tolerance must be"),
        ({}, {"tolerance": 1e-3, "chain": qd.Chain(8, 0.3, 1)}, "chain or tolerance"),
        ({}, {"device": "no.such"}, "unknown device"),
    ],
)
def test_a_bad_argument_is_named(run, terms, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(qd.LinearSDE(**{"A": EYE, **terms}), **{"x0": [1, 1], "ts": [0, 1], **arguments})
