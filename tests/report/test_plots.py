"""Plots that must stay readable."""

import numpy as np
import pytest

import jaxrel as jr
from jaxrel.core.exhibits import Axis, Chart, Series
from jaxrel.core.result import exhibits_of
from jaxrel.report import plots
from jaxrel.runtime import stream


@pytest.mark.parametrize(
    ("scale", "x"), [("log", 65536), ("log", 5), ("normal", 0.3), ("weibull", 0.999)]
)
def test_one_point_gets_an_axis_of_some_width(scale, x):
    chart = Chart("c", "", Axis("x", scale), Axis("y"), [Series([x], [1e-9])])
    low, high = plots.figure([chart]).axes[0].get_xlim()
    assert low < x < high
    assert high > 1.0001 * low
    assert plots.png(chart).startswith(b"\x89PNG")


def test_a_run_that_stops_at_once_still_has_a_convergence_plot():
    result = jr.importance_sampling(jr.Problem(lambda x: 4 - x, {"x": jr.Normal(0, 1)}))
    [chart] = [e for e in exhibits_of(result) if isinstance(e, Chart) and e.name == "convergence"]
    assert len(chart.layers[0].x) >= 4


def test_batches_are_the_same_from_wherever_a_run_resumes():
    whole = list(stream.batches(10**6, 2**16, 2**18))
    assert np.cumsum([count for _, count in whole]).tolist()[:4] == [8192, 16384, 32768, 65536]
    for k, (start, _) in enumerate(whole):
        assert list(stream.batches(10**6, 2**16, 2**18, start)) == whole[k:]
