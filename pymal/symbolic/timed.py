"""The parts of expressions that depend on time alone, and where they change their form."""

from collections.abc import Iterable

from pymal.symbolic import graph
from pymal.symbolic.graph import Node

WAVES = ("sin", "cos")
MEETINGS = ("less", "less_equal", "equal", "not_equal", "minimum", "maximum")
"""Operations that change their branch where their two operands meet."""


def of_time_alone(node: Node) -> bool:
    timed = bool(node.depends) and not node.depends & ~graph.ON_ANY_TIME
    return timed and not graph.is_varying_lag(node)


def timed_parts(roots: Iterable[Node]) -> list[Node]:
    """The largest expressions under `roots` that depend on time alone."""
    return list(filter(of_time_alone, graph.ordered(roots, of_time_alone)))


def sides(node: Node) -> tuple[Node, Node] | None:
    """The two expressions at whose meeting `node` changes its branch, if it has branches."""
    if node.op in MEETINGS:
        return node.args[0], node.args[1]
    return (node.args[0], graph.ZERO) if node.op == "absolute" else None


def switches(parts: Iterable[Node]) -> list[Node]:
    """Stepwise expressions of time that change wherever one of `parts` jumps or kinks.

    The corners of a table are left out: it states its own breakpoints.
    """
    found = []
    from_tables: set[Node] = set()
    for node in graph.ordered(parts):
        if graph.is_table(node) or not from_tables.isdisjoint(node.args):
            from_tables.add(node)
        # An equality lasts only between the switches of its operands.
        if not node.depends or node.op in ("equal", "not_equal"):
            continue
        if node.op in ("less", "less_equal") or (node.op == "floor" and node not in from_tables):
            found.append(node)
        elif pair := sides(node):
            found.append(graph.apply("less", *pair))
    return found
