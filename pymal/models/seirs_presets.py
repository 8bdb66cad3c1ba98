"""The parameter sets of `DelayedSEIRS`."""

import math
from functools import cache

from pymal import delays
from pymal.incidence import Saturating
from pymal.models.presets import Preset


def _gamma(shape: float, scale: float) -> delays.Distribution:
    return delays.Gamma(mean=shape * scale, sd=math.sqrt(shape) * scale)


def _temperate_vivax_incubation() -> delays.Distribution:
    """Days from bite to illness, short or after a winter's dormancy.

    From Son, Lim, Hwang and Nah, "A time-varying risk assessment framework for P. vivax malaria
    transmission in temperate settings: A case study of the Republic of Korea" (CC-BY 4.0).
    """
    log_mean, log_sd = 5.78509, 0.140988
    mean = math.exp(log_mean + log_sd**2 / 2)
    dormant = delays.LogNormal(mean=mean, sd=mean * math.sqrt(math.expm1(log_sd**2)))
    return delays.Mixture([_gamma(22.8197, 1.11405), dormant], [0.7423, 0.2577])


@cache
def seirs_presets() -> dict[str, Preset]:
    case_a = {"mu_v": 0.1}
    case_b = {"T1": _gamma(4, 2.5), "T2": _gamma(3, 5), "T3": delays.Exponential(mean=182.5)}
    case_c = {
        "T1": delays.Uniform(low=10, high=18),
        "T2": _temperate_vivax_incubation(),
        "T3": _gamma(4.5, 40),
    }
    shares = {"S": 0.8, "E": 0.03, "I": 0.05, "R": 0.12}

    first_paper = {"B": 22.39 / 1000, "T1": 2, "T2": 1, "T3": 4}
    table_1 = {"beta": 0.6277, "alpha": 0.05067, "d": 0.01838, "mu": 0.002433696}
    table_2 = {"beta": 0.0006277, "alpha": 0.55067, "d": 0.011838, "mu": 0.6}
    weak = {"incidence": Saturating(a=0.05)}
    counts = {"S": 10.0, "E": 5.0, "I": 6.0, "R": 2.0}
    vivax = {
        "beta": 0.02146383,
        "B": 8.476678e-06,
        "alpha": 0.08571429,
        "d": 0.0001761252,
        "mu": 8.476678e-06,
        "mu_v": 42.85714,
        "T1": 0.105,
        "T2": 0.175,
        "T3": 2.129167,
    }
    return {
        "case_a": Preset(case_a, shares),
        "case_b": Preset(case_a | case_b, shares),
        "case_c": Preset(case_a | case_c, shares),
        "case_d": Preset(
            case_a | {"beta": 0.08, "d": 0.0}, lambda m: m.consistent_history(S=0.8, I=0.02)
        ),
        "persistence": Preset(first_paper | table_1, counts),
        "extinction": Preset(first_paper | table_2 | weak, counts),
        "vivax": Preset(vivax | weak, {name: count / 23 for name, count in counts.items()}),
    }
