import pennylane as qp
import pytest


@pytest.fixture(params=[False, True], ids=["plain", "graph"])
def either_system(request):
    """Run a test with PennyLane's decomposition graph off, and on."""
    if request.param:
        qp.decomposition.enable_graph()
    yield
    qp.decomposition.disable_graph()
