"""What makes two calls the same run, as short texts that other processes can compare.

The texts go into files. They come from the user's values and from what the equations mean, never
from how they are written or lowered, so that other machines and later versions arrive at the same.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pymal.caching import kept
from pymal.delays import scipy_laws, scipy_objects
from pymal.fingerprint import digest
from pymal.language.system import System
from pymal.parameters import Component, lookup
from pymal.parameters.component import Sparse, values_of
from pymal.parameters.fields import Floats
from pymal.results.base import Seed
from pymal.simulation.plan import Job
from pymal.simulation.restart.signatures import add_signatures, with_signed_products
from pymal.symbolic.computed import ComputedName
from pymal.symbolic.frozen import is_sparse
from pymal.symbolic.graph import Node

Identity: TypeAlias = Mapping[str, str]

_PARAMETER = "parameter "
# It decides what goes into files, so it must not follow the limits.
_MOST_SIGNED = 4_000_000
# Digests, which say nothing to a reader and often differ only because something plainer does.
_OPAQUE = ("the equations", "the outputs", "history", "initial")


def dynamics_of(job: Job) -> dict[str, str]:
    """All that decides how a path goes on from a given state."""
    model, schedule = job.rows.model, job.rows.schedule
    return {
        "the model": type(model).__name__,
        **{_PARAMETER + name: describe(value) for name, value in values_of(model).items()},
        "events": describe(schedule.events) if schedule else "none",
        "vary": describe(dict(sorted(job.rows.given.items()))),
        "the equations": _equations(job.system) + _computed(job),
        "t0": repr(job.grid.t0 + 0.0),
        "dt": repr(job.grid.dt),
        "method": str(job.provenance.method),
        "seed": describe_seed(job.provenance.seed) if job.noises else "none",
        "clipping": str(job.request.on_negative == "clip"),
    }


def identity_of(job: Job) -> dict[str, str]:
    """All that decides the values of a path with a given number."""
    initial, past, sampled, samples = job.past
    states = job.system.size
    return dynamics_of(job) | {
        # A history may be computed, and its last bits then depend on the machine.
        "history": digest(_rounded(past[:, :states], 40), sampled, _rounded(samples, 30)),
        "initial": digest(_rounded(initial[:, :states], 40)),
        "the outputs": _outputs(job.system),
        "the end time": repr(job.grid.t1 + 0.0),
        "t_eval": describe(job.t),
    }


def difference(ours: Identity, theirs: Identity) -> str:
    """The first thing that differs, as in "dt (0.1, not 0.2)", or "" if nothing does."""
    # A parameter that only one side has counts if it is used, and then the equations differ.
    for name in sorted({**ours, **theirs}, key=lambda name: name in _OPAQUE):
        if ours.get(name) != theirs.get(name) and (
            not name.startswith(_PARAMETER) or (name in ours and name in theirs)
        ):
            values = f" ({theirs.get(name)!s:.200}, not {ours.get(name)!s:.200})"
            return name if name in _OPAQUE else name + values
    return ""


def describe_seed(seed: Seed | None) -> str:
    """Alike for an int and the `SeedSequence` of it, which give the same streams."""
    if not isinstance(seed, np.random.SeedSequence):
        return str(seed)
    entropy = ", ".join(map(str, np.ravel(np.array(seed.entropy, dtype=object))))
    plain = not seed.spawn_key and seed.pool_size == 4
    return entropy if plain else f"{entropy} {[*map(int, seed.spawn_key)]} {seed.pool_size}"


def describe(value: Any) -> str:
    """A text that depends on every number in `value`, and on no address."""
    if isinstance(value, scipy_laws._SciPy):
        return _scipy_law(value)
    if scipy_objects.is_scipy(value) and not isinstance(value, Component):
        return _scipy_law(scipy_laws.wrap(value, "delay"))
    if is_sparse(value):
        return describe(Sparse.of("vary", value))
    if isinstance(value, Sparse):
        return f"{value!r} {describe(value.data)}"
    if isinstance(value, Component):
        parts = (f"{name}={describe(entry)}" for name, entry in values_of(value).items())
        return _short(f"{type(value).__name__}({', '.join(parts)})")
    if isinstance(value, Mapping):
        return _short("{" + ", ".join(f"{n}: {describe(v)}" for n, v in value.items()) + "}")
    if isinstance(value, tuple | list):
        return _short(f"[{', '.join(map(describe, value))}]")
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= 6:
            return repr(value.tolist())
        return f"<array {'x'.join(map(str, value.shape))} {digest(value)}>"
    if value is None or isinstance(value, float | int | str | range):
        return repr(value)
    # What a function does shows in the traced equations.
    return "<function>" if callable(value) else f"<{type(value).__name__}>"


def _scipy_law(wrapper: Any) -> str:
    if scipy_objects.stock_name(getattr(wrapper.law, "dist", None)):
        return _short(repr(wrapper))
    # A user's own class may keep parameters that its text does not show.
    return _short(f"{wrapper!r} {digest(_rounded(wrapper._landmarks(), 24))}")


def _short(text: str) -> str:
    return text if len(text) <= 160 else f"{text[:140]}... {_hashed([text])}"


def _hashed(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode(errors="surrogatepass")).hexdigest()[:16]


def _rounded(values: Floats, bits: int) -> Floats:
    fraction, exponent = np.frexp(values)
    rounded: Floats = np.ldexp(np.rint(np.ldexp(fraction, bits)), exponent - bits) + 0.0
    return rounded


def signature_of(system: System, node: Node) -> str:
    """A text for a scalar expression of `system`, whatever the arrangement of its arithmetic."""
    found = _signatures(system)
    if node not in found:
        add_signatures(found, [node], system, describe)
    return f"{found[node]:016x}"


@kept
def _signatures(system: System) -> dict[Node, int]:
    return {}


def _computed(job: Job) -> str:
    """What library functions made of the parameters, since the graph does not show them."""
    names = dict.fromkeys(p.name for p in job.system.parameters if isinstance(p.name, ComputedName))
    arrays = [np.asarray(lookup(job.rows.subject(), name)) for name in sorted(names)]
    # Rounded against the largest entry, since a library leaves rounding errors in place of zeros.
    sizes = [2.0 ** np.ceil(np.log2(np.abs(array).max() or 1.0) + 0.1) for array in arrays]
    coarse = (size * np.rint(2**24 * a / size) + 0.0 for a, size in zip(arrays, sizes, strict=True))
    return f" {digest(*coarse)}" if arrays else ""


@kept
def _signed(system: System) -> System:
    """A scalar system whose expressions have the signatures of those of `system`."""
    if system.small:
        return system.scalar
    roots = [*system.rates, *system.output_values]
    signed = tuple(with_signed_products(_signatures(system), roots, system, describe))
    count = len(system.rates)
    return replace(system, rates=signed[:count], output_values=signed[count:], flows=()).scalar


def _as_written(system: System) -> str:
    """What stands for the signatures of a system that is too large to unroll."""
    return _hashed(map(repr, [*system.form, *((jump.time, *jump.values) for jump in system.jumps)]))


@kept
def _equations(system: System) -> str:
    if system.operations > _MOST_SIGNED:
        return _as_written(system)
    scalar = _signed(system)
    changes = [(None, scalar.after_step), *scalar.jumps]
    return _hashed(
        [
            *(f"{name} {list(variable.shape)}" for name, variable in system.states.items()),
            *(signature_of(system, rate) for rate in scalar.rates),
            *(
                f"{time} {index} {signature_of(system, new[index])}"
                for time, new in changes
                for index in sorted(new)
            ),
            str(list(system.nonnegative)),
            *(
                f"{timed.index} {signature_of(system, node)}"
                for timed in scalar.timed
                for node in timed.expressions
            ),
        ]
    )


@kept
def _outputs(system: System) -> str:
    if system.operations > _MOST_SIGNED:
        return _as_written(system)
    return _hashed(
        [
            *(f"{name} {list(variable.shape)}" for name, variable in system.outputs.items()),
            *(signature_of(system, value) for value in _signed(system).output_values),
        ]
    )
