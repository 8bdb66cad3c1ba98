"""Watching, at every step, for a long enough spell in which some states stay below a level."""

from collections.abc import Mapping
from dataclasses import replace

from pymal.caching import kept_by_arguments
from pymal.language.system import Jump, System
from pymal.symbolic import graph
from pymal.symbolic.graph import apply
from pymal.symbolic.reductions import reduce_rows

# Added states. The clock counts from t0, and `SINCE` is its reading when the quiet spell began.
SINCE, WAIT, ENDED = "quiet since", "quiet needed", "infection ended"


@kept_by_arguments(16, lambda levels, t0, dt: (tuple(levels.items()), t0, dt))
def with_watch(system: System, levels: Mapping[int, float], t0: float, dt: float) -> System:
    """`system` with the three added states, updated after every step and every jump."""
    size = system.size
    since, wait, ended = map(graph.state, range(size, size + 3))
    now = apply("subtract", graph.TIME, graph.constant(t0))
    watched = graph.join(map(graph.state, levels))
    below = apply("less", apply("absolute", watched), graph.constants(list(levels.values())))
    quiet = reduce_rows("minimum", below, 1)
    following = apply("add", now, graph.constant(dt))
    began = apply("where", quiet, apply("minimum", since, now), following)
    lasted = apply("multiply", quiet, apply("less", wait, apply("subtract", now, began)))
    check = {size: apply("where", ended, since, began), size + 2: apply("maximum", ended, lasted)}
    stepped = {graph.state(index, value.size): value for index, value in system.after_step.items()}
    after_step = dict(zip(check, graph.substitute(check.values(), stepped), strict=True))
    looks = [Jump(time, check) for time in {t0, *(jump.time for jump in system.jumps)}]
    return replace(
        system,
        # A path that has ended stands still, so that what happens to it does not depend on how
        # long the others in its block go on.
        rates=tuple(apply("where", ended, graph.ZERO, rate) for rate in system.rates),
        outputs={},
        output_values=(),
        jumps=tuple(sorted([*system.jumps, *looks], key=lambda jump: jump.time)),
        after_step={**system.after_step, **after_step},
        guards=tuple(
            guard._replace(node=apply("where", ended, graph.ZERO, guard.node))
            for guard in system.guards
        ),
        until=size + 2,
    ).with_states(dict.fromkeys((SINCE, WAIT, ENDED), 0.0))
