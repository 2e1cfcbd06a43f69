import numpy as np
import pytest

from qdiffuse.amplification import Settings
from qdiffuse.amplification.polynomial import phases


def response(angles, sigma):
    """The real part of the top-left entry of the product of phases and reflections."""
    rest = np.sqrt(1 - sigma**2)
    reflection = np.moveaxis(np.array([[sigma, rest], [rest, -sigma]]), -1, 0)
    product = np.diag(np.exp([1j * angles[0], -1j * angles[0]]))
    for angle in angles[1:]:
        product = np.diag(np.exp([1j * angle, -1j * angle])) @ reflection @ product
    return product[..., 0, 0].real


@pytest.mark.parametrize(("peak", "tolerance"), [(0.95, 1e-3), (0.98, 1e-2), (0.8, 1e-4), (0.5, 1e-5)])
@pytest.mark.parametrize("bound", [0.12, 0.38, 0.49])
def test_the_phases_give_one_gain_to_the_tolerance(peak, tolerance, bound):
    ramp, sigma = Settings(peak, tolerance).ramp(bound), np.linspace(1e-4, bound, 777)
    assert len(phases(ramp)) == ramp.degree + 1
    assert np.abs(response(phases(ramp), sigma) / (peak / bound * sigma) - 1).max() <= tolerance


def test_the_degree_grows_as_the_gain():
    assert Settings().ramp(0.01).degree / Settings().ramp(0.1).degree == pytest.approx(10, rel=0.02)


def test_a_block_past_the_peak_is_left_alone():
    ramp = Settings(peak=0.5).ramp(0.7)
    assert (ramp.degree, ramp.gain, phases(ramp).tolist()) == (1, 1, [0, 0])


def test_a_degree_beyond_the_solver_is_refused():
    with pytest.raises(ValueError, match="needs degree"):
        phases(Settings().ramp(1e-3))


@pytest.mark.parametrize(
    "bad", [{"peak": 1}, {"peak": "high"}, {"tolerance": 1e-9}, {"unit": 0}, {"unit": 0.5}]
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        Settings(**bad)
