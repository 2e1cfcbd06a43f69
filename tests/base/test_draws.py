import pytest
import scipy.stats
import torch

from qdiffuse.base.draws import Draws


def test_a_row_depends_on_the_seed_and_its_index_alone():
    whole = Draws(3, 0, 50).normal("noise", 2, (7,))
    assert torch.equal(Draws(3, 20, 31).normal("noise", 2, (7,)), whole[20:31])


@pytest.mark.parametrize("seed, stream, step", [(1, "noise", 0), (0, "latents", 0), (0, "noise", 1)])
def test_streams_are_uncorrelated(seed, stream, step):
    both = torch.stack([Draws(0, 0, 10_000).normal("noise"), Draws(seed, 0, 10_000).normal(stream, step)])
    assert both.corrcoef()[0, 1].abs() < 0.04


def test_normal_draws_are_normal():
    assert scipy.stats.kstest(Draws(0, 0, 50_000).normal("noise"), "norm").pvalue > 0.01


def test_choices_follow_their_weights():
    counts = Draws(0, 0, 20_000).choice("class", torch.tensor([1.0, 0.0, 3.0])).bincount()
    assert counts[1] == 0
    assert counts[0] / 20_000 == pytest.approx(0.25, abs=0.012)
