"""Release a8c884e inpainted approximately by default. A stream that it began is finished in the same way."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import qdiffuse as qd

FIXTURE = Path(__file__).parents[1] / "fixtures/release-a8c884e/inpainted-stream"


def test_a_stream_of_approximate_inpainting_is_finished_as_it_began(tmp_path):
    """The folder is the release's whole run, with its record and its last two rows set back."""
    model, folder = qd.load(FIXTURE / "model"), shutil.copytree(FIXTURE / "run", tmp_path / "run")
    with pytest.warns(qd.QdiffuseWarning, match="begun with approximate inpainting"):
        result = qd.sample(model, 4, 4, image=[2.0, 0.0], mask=[0, 1], batch_size=2, stream=folder)
    np.testing.assert_allclose(result.samples, np.load(FIXTURE / "expected.npy"), atol=1e-9)
