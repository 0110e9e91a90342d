"""The Gamma index: how much a sampled pf changes when one input is held at its mean."""

from dataclasses import replace

import numpy as np

from jaxrel.core.exhibits import Axis, Chart, Series, Sheet
from jaxrel.core.figures import Figures
from jaxrel.core.findings import Findings
from jaxrel.engine.analysis import Analysis
from jaxrel.engine.answer import Answer
from jaxrel.engine.samplers import Weighted
from jaxrel.engine.sampling import importance
from jaxrel.engine.sampling.goal import Goal
from jaxrel.probability.joint import Held

_MOST_BARS = 20


def gamma_indices(analysis: Analysis, mixture: Weighted, samples: int) -> Answer:
    """Return the Gamma index of each input.

    Every run uses the same samples and kernel, so an input that has no effect gets exactly 0.
    """
    names, means = list(analysis.joint.distributions), analysis.subject.means

    def pf_holding(chosen: str | None) -> float:
        held = {name: Held(np.bool(name == chosen), means[name]) for name in names}
        changed = replace(analysis, sampled=analysis.sampled.holding(held))
        run = importance.run_mixture(changed, Goal(samples), mixture, alike_runs=len(names) + 1)
        return run.estimate.pf

    pf, each = pf_holding(None), np.array([pf_holding(name) for name in names])
    squares = (each / pf - 1) ** 2
    gamma = dict(zip(names, (squares / (squares.sum() or 1)).tolist(), strict=True))
    shown = [names[k] for k in np.argsort(-squares)[:_MOST_BARS]]
    bars = Series(shown, [gamma[name] for name in shown], style="bars")
    columns = {
        "input": names,
        "Gamma": list(gamma.values()),
        "pf with it at its mean": each.tolist(),
    }
    chart = Chart("gamma", "Sensitivity of pf", Axis("Gamma index"), Axis(""), [bars])
    sheet = Sheet("gamma", "Gamma indices", columns, shown=True)
    return Answer(Figures(gamma=gamma), Findings(exhibits=[chart, sheet]))
