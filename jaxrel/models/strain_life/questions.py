"""What the strain-life model asks about its FE job and its constants."""

from collections.abc import Sequence

from jaxrel.core.model import Inputs
from jaxrel.core.questions import ask
from jaxrel.core.summary import number
from jaxrel.fe import cases
from jaxrel.fe.components import largest_von_mises
from jaxrel.fe.field import StressField
from jaxrel.materials import fkm, steel
from jaxrel.materials.likely import ask_if_unlikely
from jaxrel.part.life.search import Search

_LEAST_STEEL, _MOST_ALUMINIUM = 185e3, 90e3  # E, in MPa. Cast irons lie between them
_ELASTIC_LIMIT = 2e-4  # a plastic strain
_NOTABLE_MEAN = 0.15  # of the amplitude; the rules then differ by about 5% in load
_NEAR_RUPTURE = 0.5  # of sf, which is about twice the tensile strength of a casting


def about_job(fields: Sequence[StressField], has_porosity: bool, has_stresses: bool) -> None:
    origin = fields[0].origin
    if origin and origin.job.is_softened and not has_porosity:
        ask(
            f"{origin.path.name} seems to be solved with porosity, which lowers the stiffness. "
            "Which field was it? Without it the life is too long. If there was none, give 0.",
            'porosity = "porosity.csv"',
        )
    if not has_stresses and any(map(cases.has_yielded, fields)):
        ask(
            "the job's material yields, so Neuber's rule would lower its stresses a second time.",
            'stresses = "elastic-plastic"',
        )


def about_scaling(fields: Sequence[StressField], x: Inputs) -> None:
    """Ask about scaling plastic stresses. Elastic ones that are taken as real are safe."""
    peak = max(largest_von_mises(field.values) for field in fields)
    if peak > x["K_prime"] * _ELASTIC_LIMIT ** x["n_prime"]:
        ask(cases.PLASTIC)


def about_inputs(search: Search, x: Inputs, has_rule: bool, is_ratio_random: bool) -> None:
    ask_if_unlikely(x, {**steel.LIKELY, "Rz": fkm.LIKELY_RZ})
    worst, peaks = search.estimates.argmin(), search.local["local_peak"]
    amplitude = search.local["local_amplitude"][worst]
    has_mean = peaks[worst] > (1 + _NOTABLE_MEAN) * amplitude or is_ratio_random
    has_mean |= bool(search.judge.sites.loading.duty.events)  # its cycles have many means
    if has_mean and x["E"] < _LEAST_STEEL and not has_rule:
        # The FKM guideline's sensitivities of cast aluminium and of SG iron.
        slope, least = (1.0, 0.2) if x["E"] < _MOST_ALUMINIUM else (0.35, 0.08)
        sensitivity = slope * x.get("UTS", _NEAR_RUPTURE * x["sf"]) / 1000 + least
        ask(
            "which rule is to be used for the mean stress? Morrow's suits steel, but can give cast "
            'aluminium or iron ten times its life. "swt" and "morrow" are the other answers.',
            'mean_stress = "fkm"',
        )
        ask(
            "the FKM rule needs the mean stress sensitivity.",
            f"mean_sensitivity = {sensitivity:.2f}",
            "variables",
        )
    if "UTS" not in x and (peak := peaks.max()) > _NEAR_RUPTURE * x["sf"]:
        text = f"the local stress reaches {number(peak)} MPa. What is the tensile strength, in MPa?"
        ask(text, f"UTS = {_NEAR_RUPTURE * x['sf']:.0f}", "variables")
