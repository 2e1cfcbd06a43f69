"""Calls give the same results when the caller has switched gradients off."""

import numpy as np
import pytest
import torch

import qdiffuse as qd


def results(data):
    model = qd.fit(data, score="mlp", width=4, depth=1, iterations=2, validation=0.5)
    tuned = qd.tune(qd.from_moments([1.0], [[0.0]], [[[1.0]]]), steps=2, iterations=2, batch_size=4)
    return (
        qd.sample(model, 2, 3, linearisation="jacobian", dilation="compact").samples,
        tuned.tuning.log_gain,
        qd.solve(qd.LinearSDE([[-1.0]], B=[[[0.5]]]), [1.0], [0, 0.02], dt=0.01, paths=2).ys,
    )


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_training_sampling_and_solving_need_no_gradient_mode(mode):
    data = np.random.default_rng(0).normal(size=(20, 2))
    with mode():
        inside = results(torch.tensor(data))
        assert not torch.is_grad_enabled()
    torch.testing.assert_close(inside, results(data), atol=0, rtol=0)
    assert inside[1].abs().max() > 0
