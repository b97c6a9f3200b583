import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxest as je
from jaxest.plot import field_band


def test_the_band_on_a_line_spans_two_deviations():
    field = je.String(4).field([1, 0, 0.5], np.eye(8)[0], np.eye(8))
    ax = field_band(field, truth=np.zeros(3), sensors=[0.3], label="$_$", ax=Figure().subplots())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([heights.min(), heights.max()], np.sqrt(2) + np.array([-4, 4]))
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [0, 0.5, 1])
    ax.figure.draw_without_rendering()


def test_a_plane_marks_where_the_truth_leaves_the_band():
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2, indexing="ij"), axis=-1)
    field = je.Membrane((2, 2)).field(grid, np.eye(8)[0], np.eye(8))
    truth = np.array(field.mean)
    truth[1, 2] += 100
    ax = field_band(field, truth=truth, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [[0.25, 0.5]])


def test_many_times_are_refused():
    with pytest.raises(ValueError, match="one time"):
        field_band(je.String(4).field([1, 0, 0.5], np.zeros((2, 8))))
