"""The graph of scalar expressions. Equal expressions are one object, so ``is`` compares them.

======================  ===========================  ======================================
``op``                  ``args``                     ``value``
======================  ===========================  ======================================
``"constant"``          none                         the float
``"parameter"``         none                         (dotted name, flat index or None)
``"table"``             none                         dotted name of a 1-D array of data
``"state"``             none                         index into the flat state vector
``"time"``              none                         a `Clock`
``"noise"``             none                         name of the Wiener process
``"delayed"``           expression, delay, mortality None
``"law"``               its symbolic parameters      (distribution, their dotted names)
``"infection"``         expression                   None
``"flow"``              expression                   a `FlowLabel`
``"port"``              none                         (bank, index) in the core, once lowered
any in ``OPERATIONS``   operands                     None
======================  ===========================  ======================================

Other parts of pymal read nodes through the ``is_...`` functions and the subclasses of `Node`,
unless their job is the algebra of expressions.

No walk here recurses, so an expression may be as deep as it is long.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from malcore.operations import OPCODES, OPERATIONS

# Bits of Node.depends.
ON_TIME = 1
ON_SCHEDULE = 2
ON_STATE = 4
ON_NOISE = 8
ON_PAST = 16
ON_ANY_TIME = ON_TIME | ON_SCHEDULE

MARKS = ("infection", "flow")
"""Operations that label their one operand and change no value."""


class Clock(NamedTuple):
    """Which reading of time a ``"time"`` node stands for.

    Attributes
    ----------
    inner
        Nudged into the current step, so that a switch on a grid point is seen from the right side.
    scheduled
        Belongs to an event: whatever depends on it is constant before the run starts.
    """

    inner: bool = False
    scheduled: bool = False


class Node:
    """One scalar expression. ``depends`` is 0 where only parameters and constants enter."""

    __slots__ = ("__weakref__", "args", "depends", "op", "value")

    def __init__(self, op: str, args: tuple["Node", ...], value: Any, depends: int) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.depends = depends

    def __repr__(self) -> str:
        return f"<{self.op}>" if self.args else f"<{self.op} {self.value}>"


class DelayTerm(Node):
    """E[exp(-`mortality` T) `expression`(t - T)], where `delay` gives T or its law."""

    __slots__ = ()

    @property
    def expression(self) -> Node:
        return self.args[0]

    @property
    def delay(self) -> Node:
        return self.args[1]

    @property
    def mortality(self) -> Node:
        return self.args[2]

    @property
    def timing(self) -> tuple[Node, Node]:
        """The delay and the mortality. Terms that share them treat their expressions alike."""
        return self.delay, self.mortality


class Parameter(Node):
    """A number of the model, by its dotted `name`. In an array it has a flat `entry`."""

    __slots__ = ()

    @property
    def name(self) -> str:
        name: str = self.value[0]
        return name

    @property
    def entry(self) -> int | None:
        entry: int | None = self.value[1]
        return entry


class Table(Node):
    """A whole 1-D array of the model's data, by its dotted `name`."""

    __slots__ = ()

    @property
    def name(self) -> str:
        name: str = self.value
        return name


class StateEntry(Node):
    """The scalar at `index` in the flat state vector."""

    __slots__ = ()

    @property
    def index(self) -> int:
        index: int = self.value
        return index


class Law(Node):
    """The distribution `template`, with expressions for some of its `parameters`."""

    __slots__ = ()

    @property
    def template(self) -> Any:
        return self.value[0]

    @property
    def parameters(self) -> dict[str, Node]:
        return dict(zip(self.value[1], self.args, strict=True))


class FlowLabel(NamedTuple):
    """What a ``"flow"`` node marks: one entry of a named flow of this shape."""

    name: str
    shape: tuple[int, ...]
    entry: int


_CLASSES: dict[str, type[Node]] = {
    "delayed": DelayTerm,
    "parameter": Parameter,
    "table": Table,
    "state": StateEntry,
    "law": Law,
}

_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_lock = threading.RLock()


def _intern(op: str, args: tuple[Node, ...] = (), value: Any = None, depends: int = 0) -> Node:
    # Keyed by id: a key that held the operands would free a long chain by recursion.
    key = (op, value, *map(id, args))
    with _lock:
        node = _nodes.get(key)
        if node is None:
            for arg in args:
                depends |= arg.depends
            node = _nodes[key] = _CLASSES.get(op, Node)(op, args, value, depends)
    return node


def live_nodes() -> int:
    """How many nodes exist in this process."""
    return len(_nodes)


def constant(value: float) -> Node:
    # Adding zero turns -0.0, which would share a key with 0.0, into 0.0.
    return _intern("constant", value=float(value) + 0.0)


def parameter(name: str, index: int | None = None) -> Node:
    return _intern("parameter", value=(name, index))


def table(name: str) -> Node:
    return _intern("table", value=name)


def state(index: int) -> Node:
    return _intern("state", value=index, depends=ON_STATE)


def noise(name: str) -> Node:
    return _intern("noise", value=name, depends=ON_NOISE)


def port(bank: int, index: int) -> Node:
    return _intern("port", value=(bank, index), depends=ON_PAST)


def law(distribution: object, symbolic: Mapping[str, Node]) -> Node:
    """A distribution written inside the equations, with its symbolic parameters by name."""
    return _intern("law", tuple(symbolic.values()), (distribution, tuple(symbolic)))


def delayed(expression: Node, delay: Node, mortality: Node) -> Node:
    if expression is ZERO:
        return ZERO
    return _intern("delayed", (expression, delay, mortality), depends=ON_PAST)


def infection(expression: Node) -> Node:
    return ZERO if expression is ZERO else _intern("infection", (expression,))


def flow(expression: Node, name: str, shape: tuple[int, ...], index: int) -> Node:
    return _intern("flow", (expression,), FlowLabel(name, shape, index))


def _time(clock: Clock) -> Node:
    return _intern("time", value=clock, depends=ON_SCHEDULE if clock.scheduled else ON_TIME)


ZERO = constant(0.0)
ONE = constant(1.0)
TIME = _time(Clock())
SCHEDULE_TIME = _time(Clock(scheduled=True))
_INNER = {node: _time(node.value._replace(inner=True)) for node in (TIME, SCHEDULE_TIME)}
CLOCKS = (*_INNER, *_INNER.values())


def compute(op: str, *operands: Any) -> Any:
    """Apply an operation to numbers or arrays, as the core would. Truth is 1.0 or 0.0."""
    if op == "search":
        return 1.0 * np.maximum(np.searchsorted(operands[0], operands[1], side="right") - 1, 0)
    if op == "pick":
        return np.take(operands[0], np.asarray(operands[1], dtype=np.intp), mode="clip")
    if hasattr(np, op):
        return 1.0 * getattr(np, op)(*operands)
    from scipy import special

    return getattr(special, op)(*operands)


def apply(op: str, *args: Node) -> Node:
    """An operation of the table on nodes, with the identities of 0 and 1 applied."""
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(compute(op, *(arg.value for arg in args)))
    simpler = _identity(op, *args)
    if simpler is not None:
        return simpler
    if OPERATIONS[OPCODES[op]].partials is None and any(a.depends & ON_ANY_TIME for a in args):
        args = tuple(substitute(args, _INNER, into_delays=False))
    return _intern(op, args)


def _identity(op: str, a: Node, b: Node = ZERO, c: Node = ZERO) -> Node | None:
    match op:
        case "positive":
            return a
        case "negative" if a.op == "negative":
            return a.args[0]
        case "add" | "subtract" if b is ZERO:
            return a
        case "add" if a is ZERO:
            return b
        case "subtract" if a is ZERO:
            return apply("negative", b)
        case "multiply" if a is ZERO or b is ZERO:
            return ZERO
        case "multiply" if a is ONE:
            return b
        case "multiply" | "divide" if b is ONE:
            return a
        case "divide" if a is ZERO:
            return ZERO
        case "where" if a.op == "constant" or b is c:
            return c if a is ZERO else b
        case "power" if b.op == "constant":
            return _small_power(a, b.value)
    return None


def _small_power(base: Node, exponent: float) -> Node | None:
    if exponent == 0.5:
        return apply("sqrt", base)
    if exponent not in (-2, -1, 0, 1, 2, 3, 4):
        return None
    product = ONE
    for _ in range(abs(int(exponent))):
        product = apply("multiply", product, base)
    return product if exponent >= 0 else apply("divide", ONE, product)


def combine(op: str, terms: Sequence[Node]) -> Node:
    """Reduce `terms` pairwise, which keeps long sums shallow and accurate."""
    level = list(terms)
    while len(level) > 1:
        paired = [apply(op, a, b) for a, b in zip(level[::2], level[1::2], strict=False)]
        level = paired + level[2 * len(paired) :]
    return level[0]


def total(terms: Sequence[Node]) -> Node:
    return combine("add", terms) if len(terms) else ZERO


def ordered(roots: Iterable[Node], stop: Callable[[Node], object] | None = None) -> list[Node]:
    """Every node under `roots`, operands first, in an order that the expressions alone decide.

    A node for which `stop` is true is listed, but not entered.
    """
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, entered = stack.pop()
        if entered:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            if node.args and not (stop and stop(node)):
                stack.append((node, True))
                stack.extend([(arg, False) for arg in node.args[::-1] if arg not in seen])
            else:
                order.append(node)
    return order


def is_delayed(node: Node) -> TypeGuard[DelayTerm]:
    return type(node) is DelayTerm


def is_parameter(node: Node) -> TypeGuard[Parameter]:
    return type(node) is Parameter


def is_table(node: Node) -> TypeGuard[Table]:
    return type(node) is Table


def is_named(node: Node) -> TypeGuard[Parameter | Table]:
    """Whether the model gives its value."""
    return isinstance(node, Parameter | Table)


def is_state(node: Node) -> TypeGuard[StateEntry]:
    return type(node) is StateEntry


def is_law(node: Node) -> TypeGuard[Law]:
    return type(node) is Law


def is_constant(node: Node) -> bool:
    return node.op == "constant"


def is_infection(node: Node) -> bool:
    return node.op == "infection"


def is_flow(node: Node) -> bool:
    return node.op == "flow"


def flow_label(mark: Node) -> FlowLabel:
    label: FlowLabel = mark.value
    return label


def parameters_under(roots: Iterable[Node]) -> list[Parameter]:
    return list(filter(is_parameter, ordered(roots)))


def parameter_names(roots: Iterable[Node]) -> list[str]:
    """The dotted names of the parameters under `roots`, each once."""
    return list(dict.fromkeys(node.name for node in parameters_under(roots)))


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """`node` with other operands."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    match node.op:
        case "delayed":
            return delayed(*args)
        case "infection":
            return infection(*args)
        case "law" | "flow":
            return _intern(node.op, tuple(args), node.value)
    return apply(node.op, *args)


def rewrite(
    roots: Iterable[Node],
    rule: Callable[[Node, list[Node]], Node | None],
    stop: Callable[[Node], object] | None = None,
) -> list[Node]:
    """Rebuild `roots` from the leaves up.

    ``rule(node, rewritten operands)`` returns the node's replacement, or None to keep its
    operation. Where `stop` is true the operands are passed as they are.
    """
    roots = list(roots)
    new: dict[Node, Node] = {}
    for node in ordered(roots, stop):
        args = list(node.args) if stop and stop(node) else [new[arg] for arg in node.args]
        new[node] = rule(node, args) or rebuild(node, args)
    return [new[root] for root in roots]


def substitute(
    roots: Iterable[Node], replacements: Mapping[Node, Node], *, into_delays: bool = True
) -> list[Node]:
    """`roots` with each key of `replacements` replaced by its value, all at once."""
    return rewrite(
        roots,
        lambda node, _: replacements.get(node),
        lambda node: node in replacements or (not into_delays and node.op == "delayed"),
    )
