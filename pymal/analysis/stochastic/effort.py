"""What a step of a noisy extinction rate counts as, from which the length of its runs follows.

A seed must give the same result in every release, so this rule is fixed. It once estimated
seconds, but it must never follow the engine's real costs.
"""

from collections import Counter

from pymal.language.system import System
from pymal.symbolic import graph
from pymal.symbolic.graph import Node, apply

_SIDE_BY_SIDE, _FEWEST_PATHS, _MOST_STORED = 32, 4, 2_000_000
_CHEAP = {
    "negative", "add", "subtract", "multiply", "divide", "absolute", "sqrt", "minimum", "maximum",
    "where", "less", "less_equal", "equal", "not_equal",
}  # fmt: skip


def effort_of_a_step(system: System, paths: int, stored: int, products: float) -> float:
    """For one path, where the delays reach over `stored` steps and take `products` per step."""
    rates, recorded = _with_delays_read(system)
    operations, calls = _count([*rates, *recorded])
    together = paths >= _FEWEST_PATHS and stored + 10 * len(rates) <= _MOST_STORED
    width = _SIDE_BY_SIDE if together else 1
    shared = (3e-9 if together else 2e-9) * operations
    each = 2e-8 * calls + 1e-9 * (len(rates) + len(system.noises))
    return (2e-8 + shared + width * each + 1e-9 * products * (1 + width / 8)) / width


def _with_delays_read(system: System) -> tuple[list[Node], list[Node]]:
    """The rates, with one more for each varying mortality, and the expressions that are delayed."""
    hazards: dict[Node, Node] = {}
    recorded: list[Node] = []
    start = graph.parameter(" start")

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op in graph.MARKS:
            return args[0]
        if not graph.is_delayed(node):
            return None
        expression, _, mortality = args
        survival = graph.ONE if mortality is graph.ZERO else graph.parameter(" lag", len(recorded))
        if mortality.depends:
            hazard = hazards.setdefault(mortality, graph.state(len(system.rates) + len(hazards)))
            growth = apply("exp", hazard)
            expression = apply("multiply", expression, growth)
            survival = apply("divide", survival, growth)
        recorded.append(expression)
        return apply("multiply", survival, graph.port(0, len(recorded)))

    rates = graph.rewrite([*system.delayed_terms, *system.rates], rule)[len(system.delayed_terms) :]
    return rates + [apply("subtract", mortality, start) for mortality in hazards], recorded


def _count(roots: list[Node]) -> tuple[int, int]:
    """The operations, a product and its one reader counting as one, and the dear ones of them."""
    nodes = [n for n in graph.ordered(roots, lambda n: not n.depends) if n.depends and n.args]
    readers = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    products: set[Node] = set()
    merged = 0
    for node in nodes:
        merges = node.op in ("add", "subtract", "multiply") and any(
            readers[arg] == 1 and arg in products for arg in node.args
        )
        merged += merges
        if node.op == "multiply" and not merges:
            products.add(node)
    copies = len(roots) - len(set(roots).intersection(nodes))
    return len(nodes) - merged + copies, sum(node.op not in _CHEAP for node in nodes)
