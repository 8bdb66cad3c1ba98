"""The graph of expressions. Equal expressions are one object, so ``is`` compares them.

A node is flat: it has a `size`, which is 1 for a scalar, and no shape.

======================  ===========================  ======================================
``op``                  ``args``                     ``value``
======================  ===========================  ======================================
``"constant"``          none                         the float, or a `Frozen` array
``"parameter"``         none                         (dotted name, flat index or None)
``"table"``             none                         dotted name of a 1-D array of data
``"state"``             none                         first index in the flat state vector
``"time"``              none                         a `Clock`
``"noise"``             none                         name of the Wiener process or processes
``"delayed"``           expression, delay, mortality None
``"finished"``          none                         first index of a timed state
``"law"``               its symbolic parameters      (distribution, their dotted names)
``"lag"``               a look-up's lag, its longest None
``"look_up"``           present value, lag, longest  the core's channel, once lowered
``"infection"``         expression                   None
``"flow"``              expression                   a `FlowLabel`
``"leaving"``           speed, mortality, wait       0, or the operand that it is a slope by
``"held"``              expression                   None
``"port"``              none                         (bank, index) in the core, once lowered
``"take"``              an array                     `Frozen` indices into it
``"join"``              arrays, end to end           None
``"sum"``               a matrix of `size` rows      None
``"matmul"``            (m, k) and (k, n) matrices   (m, k, n)
``"sparse_product"``    a matrix's entries, a vector the matrix's `Pattern`
any in ``OPERATIONS``   operands of its size, or 1   None
======================  ===========================  ======================================

Other parts of pymal read nodes through the ``is_...`` functions and the subclasses of `Node`,
unless their job is the algebra of expressions.

No walk here recurses, so an expression may be as deep as it is long.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from malcore.operations import OPCODES, OPERATIONS
from pymal.symbolic.frozen import Frozen, Indices, Pattern

# Bits of Node.depends.
ON_TIME = 1
ON_SCHEDULE = 2
ON_STATE = 4
ON_NOISE = 8
ON_PAST = 16
ON_ANY_TIME = ON_TIME | ON_SCHEDULE

MARKS = ("infection", "flow")
"""Operations that label their one operand and change no value."""

MOVES = ("take", "join")
"""Operations that only move entries about."""

PRODUCTS = ("matmul", "sparse_product")

# A longer join stays whole inside another, so that appending in a loop is not quadratic.
_MOST_PARTS_COPIED = 64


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
    """An expression with `size` entries. ``depends`` is 0 if only parameters and constants enter.

    It is `shaped` if it is an array or has one under it. Then ``depends`` may also hold bits of
    entries that are not read, and `scalars.entries` keeps its result in `unrolled`.
    """

    __slots__ = ("__weakref__", "args", "depends", "op", "shaped", "size", "unrolled", "value")

    def __init__(
        self, op: str, args: tuple["Node", ...], value: Any, depends: int, size: int
    ) -> None:
        shaped = size != 1
        for arg in args:
            depends |= arg.depends
            shaped |= arg.shaped
        self.op = op
        self.args = args
        self.value = value
        self.depends: int = depends
        self.size = size
        self.shaped: bool = shaped
        self.unrolled: tuple[Node, ...] | None = None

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
    """A number or a whole array of the model, by its dotted `name`, or one flat `entry`."""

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
    """The entries from `index` on in the flat state vector."""

    __slots__ = ()

    @property
    def index(self) -> int:
        index: int = self.value
        return index


class Finished(Node):
    """Those who end their wait, per unit of time, in the timed states from `index` on.

    What decides it is in the system's `Timed` record, since timed states may form a cycle.
    """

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


class VaryingLag(Node):
    """The delay of a look-up: any expression `lag`, up to `longest`, which parameters decide."""

    __slots__ = ()

    @property
    def lag(self) -> Node:
        return self.args[0]

    @property
    def longest(self) -> Node:
        return self.args[1]


class Join(Node):
    """Its operands, end to end."""

    __slots__ = ("_starts",)
    _starts: Indices

    @property
    def starts(self) -> Indices:
        """Where each operand begins."""
        if not hasattr(self, "_starts"):
            self._starts = np.array(starts(self.args))
        return self._starts


class FlowLabel(NamedTuple):
    """What a ``"flow"`` node marks: a named flow of this shape, from its flat `entry` on."""

    name: str
    shape: tuple[int, ...]
    entry: int


_CLASSES: dict[str, type[Node]] = {
    "delayed": DelayTerm,
    "parameter": Parameter,
    "table": Table,
    "state": StateEntry,
    "finished": Finished,
    "law": Law,
    "lag": VaryingLag,
    "join": Join,
}


class _Reference(weakref.ref[Node]):
    """Leaves the table with its node. A ``WeakValueDictionary`` takes twice as long."""

    __slots__ = ("key",)
    key: tuple[Any, ...]


_nodes: dict[tuple[Any, ...], _Reference] = {}
_lock = threading.RLock()


def _forget(reference: _Reference, nodes: Any = _nodes, lock: Any = _lock) -> None:
    # The defaults outlive the module's globals when Python exits.
    with lock:
        if nodes.get(reference.key) is reference:
            del nodes[reference.key]


def _intern(
    op: str, args: tuple[Node, ...] = (), value: Any = None, depends: int = 0, size: int = 1
) -> Node:
    # Keyed by id: a key that held the operands would free a long chain by recursion.
    key = (op, value, size, *map(id, args))
    with _lock:
        reference = _nodes.get(key)
        if reference is None or (node := reference()) is None:
            node = _CLASSES.get(op, Node)(op, args, value, depends, size)
            reference = _Reference(node, _forget)
            reference.key = key
            _nodes[key] = reference
    return node


def live_nodes() -> int:
    """How many nodes exist in this process."""
    return len(_nodes)


def constant(value: float) -> Node:
    # Adding zero turns -0.0, which would share a key with 0.0, into 0.0.
    return _intern("constant", value=float(value) + 0.0)


def constants(values: ArrayLike) -> Node:
    """A constant with the entries of any array, in C order."""
    flat = np.asarray(values, dtype=np.float64).ravel()
    if len(flat) == 1:
        return constant(flat[0])
    return _intern("constant", value=Frozen(flat + 0.0, np.float64), size=len(flat))


def constant_value(node: Node) -> Any:
    """The float of a constant, or its flat array."""
    return node.value if node.size == 1 else node.value.array


def parameter(name: str, index: int | None = None) -> Node:
    return _intern("parameter", value=(name, index))


def array_parameter(name: str, size: int) -> Node:
    if size <= 1:
        return parameter(name, 0) if size else EMPTY
    return _intern("parameter", value=(name, None), size=size)


def table(name: str) -> Node:
    return _intern("table", value=name)


def state(index: int, size: int = 1) -> Node:
    return _intern("state", value=index, depends=ON_STATE, size=size) if size else EMPTY


def finished(index: int, size: int = 1) -> Node:
    return _intern("finished", value=index, depends=ON_STATE | ON_PAST, size=size)


def noise(name: str) -> Node:
    return _intern("noise", value=name, depends=ON_NOISE)


def noises(name: str, size: int) -> Node:
    """The processes ``name[0]``, ``name[1]`` and so on."""
    if size == 1:
        return noise(f"{name}[0]")
    return _intern("noise", value=name, depends=ON_NOISE, size=size)


def noise_names(node: Node) -> list[str]:
    return [node.value] if node.size == 1 else [f"{node.value}[{i}]" for i in range(node.size)]


def port(bank: int, index: int, size: int = 1) -> Node:
    return _intern("port", value=(bank, index), depends=ON_PAST, size=size)


def law(distribution: object, symbolic: Mapping[str, Node]) -> Node:
    """A distribution written inside the equations, with its symbolic parameters by name."""
    return _intern("law", tuple(symbolic.values()), (distribution, tuple(symbolic)))


def delayed(expression: Node, delay: Node, mortality: Node) -> Node:
    size = _common_size((expression, delay, mortality))
    if not size or is_zero(expression):
        return spread(ZERO, size)
    args = (single(expression), single(delay), single(mortality))
    inner = _common_size(args)
    term = _intern("delayed", (spread(args[0], inner), *args[1:]), None, ON_PAST, inner)
    return spread(term, size)


def varying_lag(lag: Node, longest: Node) -> Node:
    args = single(lag), single(longest)
    return _intern("lag", args, size=_common_size(args))


def look_up(channel: int, present: Node, lag: Node, longest: Node) -> Node:
    return _intern("look_up", (present, lag, longest), channel, ON_PAST, present.size)


def leaving(speed: Node, mortality: Node, wait: Node, part: int) -> Node:
    """For the analysis: a scalar of analysis/leaving.py, which counts as having no derivative."""
    return _intern("leaving", (speed, mortality, wait), part)


def held(expression: Node) -> Node:
    """For the analysis: the value of a scalar, without its derivatives."""
    return _intern("held", (expression,))


def infection(expression: Node) -> Node:
    if is_zero(expression) or expression is EMPTY:
        return expression
    return _intern("infection", (expression,), size=expression.size)


def flow(expression: Node, name: str, shape: tuple[int, ...], index: int = 0) -> Node:
    return _intern("flow", (expression,), FlowLabel(name, shape, index), size=expression.size)


def _time(clock: Clock) -> Node:
    return _intern("time", value=clock, depends=ON_SCHEDULE if clock.scheduled else ON_TIME)


ZERO = constant(0.0)
ONE = constant(1.0)
EMPTY = constants([])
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
    fixed = depends = 0
    for arg in args:
        if arg.size != 1:
            return _apply_to_arrays(op, args)
        fixed += arg.op == "constant"
        depends |= arg.depends
    if fixed == len(args):
        with np.errstate(all="ignore"):
            return constant(compute(op, *(arg.value for arg in args)))
    if (fixed or op in ("positive", "negative", "where")) and (simpler := _identity(op, *args)):
        return simpler
    return _intern(op, _clocked(op, args) if depends & ON_ANY_TIME else args)


def apply_each(op: str, *operands: Iterable[Node]) -> list[Node]:
    """``map(apply, ...)``, with a short cut for arithmetic on scalars."""
    if op not in ("add", "subtract", "multiply", "divide"):
        return [apply(op, *args) for args in zip(*operands, strict=True)]
    results = []
    with _lock:
        for a, b in zip(*operands, strict=True):
            key = (op, None, 1, id(a), id(b))
            if a.op == "constant" or b.op == "constant" or a.shaped or b.shaped or key in _nodes:
                results.append(apply(op, a, b))
                continue
            results.append(node := Node(op, (a, b), None, 0, 1))
            _nodes[key] = reference = _Reference(node, _forget)
            reference.key = key
    return results


def _clocked(op: str, args: tuple[Node, ...]) -> tuple[Node, ...]:
    """The operands, with the inner clock if `op` is a switch."""
    if OPERATIONS[OPCODES[op]].partials is None and any(a.depends & ON_ANY_TIME for a in args):
        return tuple(substitute(args, _INNER, into_delays=False))
    return args


def _apply_to_arrays(op: str, args: tuple[Node, ...]) -> Node:
    size = _common_size(args)
    if not size:
        return EMPTY
    args = tuple(map(single, args))
    if all(arg.size == 1 for arg in args):
        return spread(apply(op, *args), size)
    if all(map(is_constant, args)):
        with np.errstate(all="ignore"):
            return constants(compute(op, *map(constant_value, args)))
    return spread(_identity(op, *args) or _intern(op, _clocked(op, args), size=size), size)


def _common_size(args: Sequence[Node]) -> int:
    size = 1
    for arg in args:
        if arg.size != 1:
            assert size in (1, arg.size), "operands of different sizes"
            size = arg.size
    return size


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
        case "where" if (a.op == "constant" and a.size == 1) or b is c:
            return c if a is ZERO else b
        case "power" if b.op == "constant" and b.size == 1:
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
        paired = apply_each(op, level[:-1:2], level[1::2])
        level = paired + level[2 * len(paired) :]
    return level[0]


def total(terms: Sequence[Node]) -> Node:
    return combine("add", terms) if len(terms) else ZERO


def single(node: Node) -> Node:
    """The scalar of which `node` is plainly a repetition, or else `node`."""
    if node.size > 1:
        if node.op == "constant" and node.value.uniform:
            return constant(node.value.array[0])
        if node.op == "take" and node.value.uniform:
            return entry(node, 0)
    return node


def is_zero(node: Node) -> bool:
    return node.op == "constant" and single(node) is ZERO


def spread(node: Node, size: int) -> Node:
    """`node` if it has this size, or else its one entry repeated."""
    if node.size == size:
        return node
    assert node.size == 1, "only a scalar can be repeated"
    return take(node, np.zeros(size, dtype=np.int64))


def starts(nodes: Iterable[Node]) -> list[int]:
    """Where each of `nodes` begins, if they are laid end to end."""
    found, position = [], 0
    for node in nodes:
        found.append(position)
        position += node.size
    return found


def take(node: Node, indices: ArrayLike) -> Node:
    """The entries of `node` at `indices`, which lie from 0 to its size."""
    picks = np.asarray(indices, dtype=np.int64).ravel()
    while len(picks) and node.op in MOVES:
        if not isinstance(node, Join):
            node, picks = node.args[0], node.value.array[picks]
            continue
        first, last = np.searchsorted(node.starts, (picks.min(), picks.max()), side="right") - 1
        if first != last:
            return node if _is_whole(node, picks) else gather(node.args, node.starts, picks)
        picks, node = picks - node.starts[first], node.args[first]
    return _take(node, picks)


def entry(node: Node, index: int) -> Node:
    """`take` of one entry, at a tenth of the cost."""
    while node.op in MOVES:
        if isinstance(node, Join):
            part = int(node.starts.searchsorted(index, side="right")) - 1
            index, node = index - int(node.starts[part]), node.args[part]
        else:
            node, index = node.args[0], int(node.value.array[index])
    if node.size == 1:
        return node
    match node.op:
        case "state":
            return state(node.value + index)
        case "parameter":
            return parameter(node.value[0], index)
        case "constant":
            return constant(node.value.array[index])
    return _intern("take", (node,), Frozen([index]))


def _take(node: Node, picks: Indices) -> Node:
    """As `take`, without looking into joins."""
    if node.op == "take":
        node, picks = node.args[0], node.value.array[picks]
    if not len(picks):
        return EMPTY
    if _is_whole(node, picks):
        return node
    if node.op == "constant":
        return constants(np.take(constant_value(node), picks))
    if node.op == "state" and _is_run(picks):
        return state(node.value + int(picks[0]), len(picks))
    if node.op == "parameter" and len(picks) == 1:
        return parameter(node.value[0], int(picks[0]))
    return _intern("take", (node,), Frozen(picks), size=len(picks))


def _is_run(picks: Indices) -> bool:
    return len(picks) == 1 or (
        picks[-1] - picks[0] == len(picks) - 1 and bool((np.diff(picks) == 1).all())
    )


def _is_whole(node: Node, picks: Indices) -> bool:
    return len(picks) == node.size and _is_run(picks)


def gather(parts: Sequence[Node], firsts: Indices, picks: Indices) -> Node:
    """``take(join(parts), picks)``, without the parts that are not read. They begin at `firsts`."""
    if not len(picks):
        return EMPTY
    owners = np.searchsorted(firsts, picks, side="right") - 1
    within = picks - firsts[owners]
    edges = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(picks)]
    if len(edges) == 2:
        return take(parts[owners[0]], within)
    used = np.unique(owners[edges[:-1]])
    if len(edges) <= len(used) + 3:
        return join([_take(parts[owners[a]], within[a:b]) for a, b in pairwise(edges)])
    read = [parts[k] for k in used.tolist()]
    return _take(join(read), np.array(starts(read))[np.searchsorted(used, owners)] + within)


def join(nodes: Iterable[Node]) -> Node:
    """`nodes`, end to end."""
    flat: list[Node] = []
    for node in nodes:
        if node.op == "join" and len(node.args) <= _MOST_PARTS_COPIED:
            flat += node.args
        elif node.size:
            flat.append(node)
    if len(flat) <= 1:
        return flat[0] if flat else EMPTY
    parts = [part for _, alike in groupby(flat, _source) for part in _merged(list(alike))]
    if len(parts) == 1:
        return parts[0]
    return _intern("join", tuple(parts), size=sum(part.size for part in parts))


def _source(node: Node) -> object:
    if node.op in ("constant", "state"):
        return node.op
    return node.args[0] if node.op == "take" else node


def _merged(alike: list[Node]) -> list[Node]:
    """Neighbours in a join that have one `_source`, as one node."""
    first = alike[0]
    if len(alike) == 1:
        return alike
    if first.op == "constant":
        return [constants(np.hstack(list(map(constant_value, alike))))]
    if first.op == "state":
        picks = np.concatenate([np.arange(n.value, n.value + n.size) for n in alike])
        low = int(picks.min())
        if (span := int(picks.max()) + 1 - low) > len(picks):
            return alike  # a range would hold states that are not read
        return [_take(state(low, span), picks - low)] if len(np.unique(picks)) == span else alike
    picks = np.concatenate([n.value.array if n.op == "take" else np.arange(n.size) for n in alike])
    return [_take(first.args[0] if first.op == "take" else first, picks)]


def row_sums(node: Node, rows: int) -> Node:
    """The sum of each row, if `node` is read as a matrix with this many."""
    if node.size == rows:
        return node
    if not node.size or is_zero(node):
        return spread(ZERO, rows)
    return _intern("sum", (node,), size=rows)


def matmul(a: Node, b: Node, m: int, k: int, n: int) -> Node:
    """The (m, k) matrix `a` times the (k, n) matrix `b`."""
    if not m * k * n or is_zero(a) or is_zero(b):
        return spread(ZERO, m * n)
    if m == k == 1 or k == n == 1:
        return apply("multiply", a, b)
    return _intern("matmul", (a, b), (m, k, n), size=m * n)


def sparse_product(pattern: Pattern, data: Node, vector: Node) -> Node:
    """The matrix with this pattern and these entries, times `vector`."""
    if not data.size or is_zero(data) or is_zero(vector):
        return spread(ZERO, pattern.rows)
    if pattern.rows == data.size == vector.size == 1:
        return apply("multiply", data, vector)
    return _intern("sparse_product", (data, vector), pattern, size=pattern.rows)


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


def is_finished(node: Node) -> TypeGuard[Finished]:
    return type(node) is Finished


def is_law(node: Node) -> TypeGuard[Law]:
    return type(node) is Law


def is_varying_lag(node: Node) -> TypeGuard[VaryingLag]:
    return type(node) is VaryingLag


def fixed_part(delay: Node) -> Node:
    """What says how far back a delayed term may look: its `delay`, or a look-up's longest lag."""
    return delay.longest if is_varying_lag(delay) else delay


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
    """The dotted names of the parameters under `roots`, or of their sources, each once."""
    names = dict.fromkeys(node.name for node in parameters_under(roots))
    return list(dict.fromkeys(own for name in names for own in getattr(name, "sources", [name])))


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """`node` with other operands. A scalar may stand for an array of equal entries."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.op in OPCODES:
        return spread(apply(node.op, *args), node.size)
    if node.op == "delayed":
        return spread(delayed(*args), node.size)
    if node.op == "lag":
        return spread(varying_lag(*args), node.size)
    args = [spread(new, old.size) for new, old in zip(args, node.args, strict=True)]
    match node.op:
        case "infection":
            return infection(*args)
        case "take":
            return take(args[0], node.value.array)
        case "join":
            return join(args)
        case "sum":
            return row_sums(args[0], node.size)
        case "matmul":
            return matmul(args[0], args[1], *node.value)
        case "sparse_product":
            return sparse_product(node.value, *args)
    return _intern(node.op, tuple(args), node.value, size=node.size)


def rewrite(
    roots: Iterable[Node],
    rule: Callable[[Node, list[Node]], Node | None],
    stop: Callable[[Node], object] | None = None,
) -> list[Node]:
    """Rebuild `roots` from the leaves up.

    ``rule(node, rewritten operands)`` returns the node's replacement, or None to keep its
    operation. A scalar that replaces an array is repeated. Where `stop` is true the operands are
    passed as they are.
    """
    roots = list(roots)
    new: dict[Node, Node] = {}
    for node in ordered(roots, stop):
        args = list(node.args) if stop and stop(node) else [new[arg] for arg in node.args]
        new[node] = spread(rule(node, args) or rebuild(node, args), node.size)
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
