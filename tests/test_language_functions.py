"""Every function of the language against NumPy, and every derivative against differences."""

import operator

import numpy as np
import pytest
from scipy import special
from support.toys import model_of

import pymal as pm
from malcore.operations import OPERATIONS
from pymal.symbolic import functions, graph
from pymal.symbolic.calculus import Valuation, differentiate
from pymal.symbolic.symbol import Symbol

FUSED = {"multiply_add", "multiply_subtract", "subtract_product", "multiply_multiply"}
NOT_UFUNCS = FUSED | {"where", "search", "pick", "matmul"}
UFUNCS = [
    getattr(np, name, None) or getattr(special, name)
    for name in sorted({*(op.name for op in OPERATIONS), *functions.UFUNCS} - NOT_UFUNCS)
]
POINTS = [-700, -40, -2.5, -1, -0.375, 0, 1e-200, 1e-9, 0.25, 0.5, 1, 2, 3, 7.75, 700]


def through_the_engine(function, *operands):
    """Its values on states in one lane and in a block, and on parameters."""
    given = dict(zip("ab", operands, strict=False))
    model = model_of(
        lambda p, t, s: dict.fromkeys(given, 0),
        " ".join(given),
        outputs=lambda p, t, s: {
            "of states": function(*(s[name] for name in given)),
            "of parameters": function(*(getattr(p, name) for name in given)),
        },
        **given,
    )
    runs = [pm.simulate(model, 1, given, dt=1, t_eval=0, paths=paths) for paths in (1, 5)]
    return [run[name][-1, ..., 0] for run in runs for name in ("of states", "of parameters")]


@pytest.mark.parametrize("ufunc", UFUNCS, ids=lambda ufunc: ufunc.__name__)
def test_ufuncs(ufunc):
    points = POINTS
    if ufunc in (np.remainder, np.floor_divide):
        # These are formed from the rounded quotient, so they differ where that is inexact.
        points = [x for x in POINTS if not 0 < x < 0.1]
    operands = [grid.ravel() for grid in np.meshgrid(*[np.array(points, float)] * ufunc.nin)]
    logical = ufunc.__name__.startswith(("bitwise", "invert"))
    with np.errstate(all="ignore"):
        expected = 1.0 * ufunc(*(x != 0 if logical else x for x in operands))
    normal = ~((abs(expected) < 1e-307) & (expected != 0))
    for found in through_the_engine(ufunc, *operands):
        np.testing.assert_allclose(found[normal], expected[normal], rtol=2e-15)


@pytest.mark.parametrize("exponent", [-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 5, 1 / 3])
def test_constant_powers(exponent):
    x = np.array([-2.5, 0, 0.3, 7])
    with np.errstate(all="ignore"):
        expected = x ** float(exponent)
    for found in through_the_engine(lambda a: a**exponent, x):
        np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize("constant", [0, 1, 2.5, True, np.float32(2), np.array([0, 1, 2])])
def test_operators_with_a_constant_on_either_side(constant):
    x = np.array([0.5, 1, 3])
    for name in ("add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge", "eq", "ne"):
        op = getattr(operator, name)
        with np.errstate(all="ignore"):
            expected = np.stack([op(x, constant), op(constant, x)])
        found = through_the_engine(lambda a, f=op: np.stack([f(a, constant), f(constant, a)]), x)
        np.testing.assert_allclose(found[0], 1.0 * expected, rtol=1e-15)


def assigned(x, m):
    out = np.zeros_like(m)
    out[0][1] = x[2]
    out[1:, 2] += x[1:]
    for row in out:
        row[0] = x.sum()
    kept = out.copy()
    out[0] = 0
    return kept + 2 * out


def filled(x):
    out = np.outer(x, x)
    np.fill_diagonal(out, -x)
    return out


def masked(x, m):
    mask = x > 0
    mask &= x < 1
    mask |= ~(x > -1)
    return np.where(mask, x, m[0])


ARRAY_EXPRESSIONS = """
    m @ x; x @ m; m @ m.T; x @ x; np.eye(3) @ x; [1, 2, 3] @ x; x.dot(m); np.dot(m, [1, 0, 2])
    np.dot(2, x); np.outer(x, m[0]); np.outer([1, 2], x); x[:, None] * m; m.ravel(); m.flatten()
    sum(x); np.sum([x[0], x[1]]); np.sum(m); m.sum(0); np.sum(m, axis=-1); x[:0].sum(); x[:0].prod()
    np.prod(m, 1); np.mean(m); m.mean(axis=0); np.average(x); np.average(x, weights=m[0] ** 2)
    np.max(m, axis=0); np.amax(x); np.min(m); np.amin(m, 1); np.cumsum(m); np.cumsum(m, axis=1)
    np.cumprod(x); np.diff(x); np.diff(m); np.diff(x, prepend=0); np.diff(m, append=x[0])
    np.clip(x, 0, 1); np.clip(x, None, m[0]); np.clip(0.5, x, 9); x.clip(min=0); x.clip(max=0)
    np.diag(x); np.diag(x, -1); np.diag(m); np.diagonal(m, 1); np.tril(m); np.triu(m, 1)
    np.zeros_like(x); np.ones_like(m, dtype=float); np.full_like(x, m[0, 0]); np.full(2, x[0])
    x * len(x); np.size(m) + np.ndim(m) + np.shape(m)[0]; x[::-1]; x[[2, 0]]; m[1, :2]; m[..., -1]
    x[np.array([True, False, True])]; np.append(x, 1); np.append([0], values=x); np.r_[0, x[:-1]]
    np.atleast_1d(x[0]); np.atleast_2d(x); np.broadcast_to(x, (2, 3)); np.column_stack([x, m])
    np.concatenate([[0], x[:-1]]); np.concatenate([m, m], axis=1); np.copy(x); np.delete(x, 1)
    np.flip(m, 0); np.hstack([0, x]); np.vstack([x, m]); np.stack([x[0], 0.5]); np.ravel(m)
    np.repeat(x, 2); np.reshape(m, (1, 9)); m.reshape(9); np.roll(x, 1); np.squeeze(m[:1])
    np.take(x, [1, 1]); np.tile(x, 2); np.transpose(m); np.array([x[0], 1.0]) * x[:2]
    np.exp(np.array([x[0], x[1]])); np.where([1, 0, 1], x, 2); np.where(x, 1, m); abs(-x); +x
    m / m.sum(axis=1, keepdims=True); x.sum(keepdims=True); np.sum(m, (0, 1), float, None, True)
    np.mean(m, 0, keepdims=True); m.mean((-1, 0)); m.max(axis=-1, keepdims=True); m.sum(())
    x.sum(where=x > x[0], initial=2); np.prod(m, 1, where=[True, False, True]); x.min(initial=-9)
    np.max(m, 0, where=m < 0, initial=-7); np.mean(m, where=m > m.min()); x[0].sum(keepdims=True)
    np.add.reduce(m); np.maximum.reduce(m, axis=1, keepdims=True); np.cumsum(x, dtype=float)
    np.any(m > m.mean(), axis=0); np.all(x > x.min()); (x > x[0]).astype(float)
    np.expand_dims(x, 1); np.average(m, 1, x); np.average(m.T, axis=0, weights=x, keepdims=True)
    assigned(x, m); masked(x, m); filled(x); np.empty_like(x, shape=(2, 2)).size * x
    np.array_split(x, 2)[0]; np.split(m, 3, axis=1)[1]; np.hsplit(m, 3)[2]; np.vsplit(m, [1])[1]
    np.block([[m, x[:, None]], [x, 1]]); np.diagflat(x, 1); np.dstack([m, m.T]); np.atleast_3d(x)
    np.fliplr(m); np.flipud(m); np.moveaxis(m[None], 0, 2); np.swapaxes(m, 0, 1); m.transpose(1, 0)
    np.pad(x, 1); np.pad(m, ((1, 0), (0, 2)), constant_values=x[0]); np.pad(x, 2, "edge")
    np.insert(x, 1, 5); np.insert(m, 0, x, 1); np.take_along_axis(m, np.eye(3, 3, 0, int), 0)
    np.broadcast_arrays(x, m)[0]; np.meshgrid(x, [1, 2])[0]; m.reshape(9, order="F"); m.diagonal()
    np.diff(m, axis=0); np.diff(x, 2); np.diff(m, axis=0, prepend=1); np.trace(m); np.var(m, 0)
    np.inner(m, x); np.vdot(m, m); np.tensordot(m, m); np.tensordot(m, x, (0, 0)); np.kron(m, x)
    np.tensordot(x, m, 0); np.einsum("ij,j", m, x); np.einsum("ii", m); np.einsum("ii->i", m)
    np.einsum("i,ij,j->", x, m, x); np.einsum("ij,ij->j", m, m); np.einsum("...j,j", m, x)
    np.einsum("ij,k->kji", m, [1, 2]); np.stack([m, m.T]) @ m; m @ np.stack([m, m.T]); x @ m[None]
    np.dot(m, np.stack([m, m.T])); np.subtract.outer(x, x[:2]); np.maximum.accumulate(x)
    np.cumsum(np.tile(x, 25)); np.cumprod(np.tile(m, (13, 1)), 0); np.max(np.tile(m, 7), 1)
    np.eye(12, k=1) @ np.tile(x, 4); np.tile(m, 4) @ np.diag(np.tile(x, 4)); x.repeat(2)
    (getattr(np, "trapezoid", None) or np.trapz)(m, x, axis=0)
"""


@pytest.mark.parametrize("text", ARRAY_EXPRESSIONS.strip().replace("\n    ", "; ").split("; "))
def test_array_functions(text):
    function = eval(f"lambda x, m: {text}")
    x, m = np.array([0.4, -1.3, 2.0]), np.random.default_rng(0).normal(size=(3, 3))
    for found in through_the_engine(function, x, m):
        assert found.shape == np.shape(function(x, m))
        np.testing.assert_allclose(found, function(x, m), rtol=1e-14)


@pytest.mark.parametrize("name", sorted({*functions.FUNCTIONS, *functions.REARRANGING}))
def test_every_array_function_is_tried(name):
    assert f"np.{name}(" in ARRAY_EXPRESSIONS or name in ("fill_diagonal", "trapezoid", "trapz")


def value_and_slope(function, point, by):
    states = [graph.state(i) for i in range(len(point))]
    node = function(*map(Symbol, states)).node
    roots = [node, *differentiate([node], {states[by]: graph.ONE})]
    return Valuation(states=np.array(point, dtype=float))(roots)


@pytest.mark.parametrize("function", [*UFUNCS, np.where], ids=lambda function: function.__name__)
def test_derivatives(function):
    arity, tried = getattr(function, "nin", 3), 0
    for point in np.random.default_rng(1).uniform(-2, 2, (12, arity)):
        for by, step in enumerate(1e-6 * np.eye(arity)):
            low, high = (value_and_slope(function, point + h, by)[0] for h in (-step, step))
            if np.isfinite(high - low):
                tried += 1
                slope = value_and_slope(function, point, by)[1]
                assert slope == pytest.approx((high - low) / 2e-6, rel=1e-6, abs=1e-8)
    assert tried >= 3


@pytest.mark.parametrize(
    ("function", "point", "by", "expected"),
    [
        (np.power, (0, 1), 0, 1),
        (np.power, (0, 2.5), 0, 0),
        (np.power, (0, 0), 0, 0),
        (np.power, (0, 2), 1, 0),
        (lambda x: x**5, (-2,), 0, 80),
        (special.expit, (0,), 0, 0.25),
        (special.expit, (-800,), 0, 0),
        (special.expit, (-50,), 0, np.exp(-50)),
        (lambda x: np.where(x > 0, np.sqrt(x), -x), (-1,), 0, -1),
        (lambda x: np.maximum(np.sqrt(x), 1 + x), (0,), 0, 1),
        (lambda x: np.minimum(1 / x, 1), (0,), 0, 0),
        (lambda x: pm.flow("f", pm.infection(3 * x)), (1,), 0, 3),
    ],
)
def test_derivatives_at_awkward_points(function, point, by, expected):
    assert value_and_slope(function, point, by)[1] == pytest.approx(expected, rel=1e-14, abs=0)
