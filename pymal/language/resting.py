"""The values of expressions where the states have always been what they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymal.language.values import delay_of, valuation
from pymal.parameters import Component
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.calculus import Valuation, by_entry
from pymal.symbolic.graph import DelayTerm, Node

TRIALS = 48
SMALL_TRIALS = 16

# In a delayed term, it stands for whatever varied there.
_VARYING = graph.state(-1)


def trials(size: int) -> tuple[Floats, Floats]:
    """States and times on which to try an identity. In the first few, all shares add to little."""
    random = np.random.default_rng(0)
    scales = np.repeat([1e-3 / size, 1.0, 1e6], SMALL_TRIALS)
    states = scales * np.exp(random.uniform(-7, 0, (size, TRIALS)))
    return states, random.uniform(0, 1, TRIALS) * np.resize([365.0, 1.0, 3650.0], TRIALS)


def factored(roots: Sequence[Node]) -> list[Node]:
    """`roots` for `at_rest`: each delayed term is its expression times a survival."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        if not graph.is_delayed(node):
            return None
        unit = _VARYING if node.depends & graph.ON_STATE else graph.ONE
        expression, delay, mortality = args
        return graph.apply("multiply", expression, graph.delayed(unit, delay, mortality))

    return graph.rewrite(roots, rule)


def at_rest(
    model: Component, roots: Sequence[Node], states: Floats, times: Floats, growth: float = 0.0
) -> Floats:
    """The `factored` roots, one row an entry, for each column of `states` and its time.

    `growth` discounts the past of the states, which tells terms of different lags apart.
    """

    def survival(term: DelayTerm, values: Valuation) -> Any:
        (loss,) = values([term.mortality])
        discount = loss + growth if term.expression is _VARYING else loss
        if graph.is_varying_lag(term.delay):
            # At trial states the lag may be anything, so it only marks the term.
            (lag,) = values([graph.spread(term.delay.lag, term.size)])
            return np.exp(-np.sign(growth) * (2 + np.arctan(lag)))
        law = delay_of(model, term.delay)
        if term.size == 1:
            return law.laplace(discount)
        distinct, places = np.unique(by_entry(term.mortality, discount), return_inverse=True)
        found = law.laplace(distinct)[places].reshape(by_entry(term.mortality, discount).shape)
        return np.broadcast_to(found, (*found.shape[:-1], term.size))

    return valuation(model, states=states, time=times, delayed=survival).rows(roots, times.shape)
