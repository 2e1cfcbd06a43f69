import warnings
from pathlib import Path

import pennylane as qp
import pytest

import qdiffuse as qd


def too_long_a_hop():
    with qp.queuing.AnnotatedQueue():
        qd.HoppingLayer([[9.0, 0.0], [0.0, -9.0]], chain=qd.Chain(4, 0.5, 1), wires=range(3))


@pytest.mark.parametrize(
    "call",
    [
        lambda model: qd.sample(model, 1, 2, chain=qd.Chain(4, 0.5, 1)),
        lambda model: qd.export(
            model, 1, steps=12, dilation="paper", tolerance=0.1
        ),  # Under a torch decorator.
        lambda model: too_long_a_hop(),
    ],
)
def test_a_warning_is_ours_and_points_at_the_callers_line(call, small_model):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(small_model)
    assert caught
    assert {(one.category, one.filename) for one in caught} == {(qd.QdiffuseWarning, __file__)}


def test_no_source_file_warns_in_another_way():
    files = Path(qd.__file__).parent.rglob("*.py")
    assert [file.name for file in files if "warnings.warn(" in file.read_text("utf-8")] == ["warnings.py"]
    assert issubclass(qd.QdiffuseWarning, UserWarning)
