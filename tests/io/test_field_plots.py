"""Pictures of fields in one, two and three dimensions."""

import numpy as np
import pytest

import qdiffuse as qd
from qdiffuse.io import plots


@pytest.fixture
def drawn(monkeypatch):
    """The figures that were saved."""
    figures, save = [], plots.save_figure
    monkeypatch.setattr(
        plots, "save_figure", lambda figure, path: (figures.append(figure), save(figure, path))
    )
    return figures


def shown(figure):
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    return np.array(
        [axes.images[0].get_array() if axes.images else axes.lines[0].get_ydata() for axes in panels]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "shape, cut",
    [((16,), np.s_[...]), ((4, 8), np.s_[...]), ((8, 1, 2), np.s_[..., 0, :]), ((8, 2, 4), np.s_[..., 1, :])],
)
def test_a_field_is_drawn_as_a_curve_a_map_or_a_slice(shape, cut, drawn, tmp_path):
    model = qd.from_spectrum(shape, lambda k: k**-2.0)
    result = qd.sample(model, 3, steps=1, keep_path=True)
    qd.plot_samples(model, result, tmp_path / "samples.png")
    qd.plot_path(model, result, tmp_path / "path.png")
    np.testing.assert_array_equal(shown(drawn[0]), result.samples.numpy()[cut])
    np.testing.assert_array_equal(shown(drawn[1]), result.path.transpose(0, 1).flatten(0, 1).numpy()[cut])


def test_a_plot_says_how_many_fields_it_leaves_out_and_has_one_scale(drawn, tmp_path):
    model = qd.from_spectrum((4, 4), lambda k: k**-2.0)
    qd.plot_samples(model, qd.sample(model, 17, steps=1), tmp_path / "samples.png", per_row=8)
    (figure,) = drawn
    assert figure.get_suptitle().startswith("16 of 17 from")
    assert figure.axes[0].get_gridspec().get_geometry() == (2, 8)
    assert len({axes.images[0].get_clim() for axes in figure.axes[:16]}) == 1
