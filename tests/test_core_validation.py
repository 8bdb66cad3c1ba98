"""malcore refuses whatever could make the engine read or write out of bounds."""

import contextlib
import threading

import numpy as np
import pytest

from malcore._core import Stepper
from malcore.delay import Weights
from malcore.grid import ascending
from malcore.instructions import Instruction, decode, encode
from malcore.kernel import Kernel
from malcore.operations import OPERATIONS
from malcore.plan import METHODS, ChannelSettings, Plan
from malcore.program import Bank, Program, Section, channel_sum, channel_value, variant
from malcore.tree import Couplings, plan_tree
from malcore.weights import lag_weights
from malcore.worker import INCIDENT_COLUMNS, Worker, failed, survey
from pymal.simulation import methods

REFUSALS = (ValueError, TypeError, OverflowError, MemoryError, IndexError, AttributeError)
SIZES = dict(states=1, parameters=1, persistent=1, registers=2, noises=1, channels=1, outputs=1)  # noqa: C408
AWKWARD = [-(2**63), -1, 0, 1, 2, 3, 7, 33, 2**31 - 1, 2**62, 2**70, np.nan, np.inf, None, "x", []]


def sections():
    """x' = p x(t - lag)."""
    drift = [Instruction("multiply", (Bank.RESULT, 0), [(Bank.REGISTERS, 0), channel_sum(0)])]
    record = [Instruction("positive", channel_value(0), [(Bank.STATE, 0)])]
    code = [encode([]) for _ in range(Section.JUMPS)]
    for present in (False, True):
        code[variant(Section.STAGE, present=present)] = encode(drift)
        code[variant(Section.RECORD, present=present)] = encode(record)
        code[variant(Section.FIRST, present=present)] = encode(drift + record)
        code[variant(Section.NOISY, present=present)] = encode(drift + record)
    return code


def plan_arguments(**changes):
    return {
        "method": "euler", "t0": 0.0, "dt": 0.01, "first_step": 0, "last_step": 200, "times": [2.0],
        "kept": [0], "rows": 1, "paths": range(3), "parameters": [[-1.0]], "initial": [[1.0]],
        "past": [[1.0]], "sampled_states": [0], "samples": np.ones((1, 5, 1, 1)), "tables": [[1.0]],
        "weights": [Weights([0.0], [[0, 100, 0]], [1.0])], "weights_index": [[0]],
        "channels": [ChannelSettings(0, -1, False)], "stream_noise": [0],
        "stream_keys": [[1, 2, 3, 4]], "substeps": 1,
        "nonnegative": [0], "on_negative": "record", "stop_on_failure": False, "jump_steps": [],
        "until": -1, "rescaling": None, "snapshot_step": 100,
    } | changes  # fmt: skip


def run(plan, kept=1, times=1):
    runs = min(plan.runs, 3)
    values = np.zeros((kept, runs, times))
    worker = Worker(plan)
    snapshots = np.empty((runs, plan.snapshot_size))
    worker.assign(
        0, values, np.empty((runs, INCIDENT_COLUMNS), np.int64), np.empty(runs), snapshots
    )
    worker.work(5000)
    return values


@pytest.fixture(params=[1, 32])
def kernel(request):
    return Kernel(Program(sections(), **SIZES), request.param)


def test_a_program_written_by_hand_runs(kernel):
    # Euler's method on x' = -x(t - 1) gives x(2) = -0.5 - dt / 2.
    np.testing.assert_allclose(run(Plan(kernel, **plan_arguments())), -0.505, atol=1e-13)


def test_instructions_survive_encoding():
    places = [(Bank.STATE, 1), (Bank.NOISE, 2), (Bank.REGISTERS, 3)]
    listed = [Instruction(op.name, (Bank.RESULT, 4), places[: op.arity]) for op in OPERATIONS]
    assert decode(encode(listed)) == listed


def test_pymal_and_the_engine_agree_on_the_methods():
    for method in methods.METHODS.values():
        assert METHODS[method.scheme] == (method.storage.phases, method.with_noise is not None)


def test_incidents_are_read_back_by_run(kernel):
    # x' = p x(t - 1) from x = 1: steady; through zero in the fourth step; NaN in the first.
    rows = {"rows": 3, "paths": range(1), "parameters": [[0.0], [-30.0], [np.nan]]}
    worker = Worker(Plan(kernel, **plan_arguments(**rows)))
    incidents, fastest = np.empty((3, INCIDENT_COLUMNS), np.int64), np.empty(3)
    worker.assign(0, np.empty((1, 3, 1)), incidents, fastest)
    assert not worker.work(5000)
    assert survey(10, incidents, fastest)[:3] == (1, (11, 4, 0), (12, 1, 0))
    assert failed(incidents).tolist() == [False, False, True]


def test_ascending_follows_strides_and_refuses_nan():
    times = np.array([-np.inf, 5.0, 1.0, np.nan, 1.0])
    parts = (times[:0], times[::2], times[:3], times[2:], times[3:4], times[1::-1])
    assert [ascending(part) for part in parts] == [True, True, False, False, False, False]


@pytest.mark.parametrize("section", [Section.RECORD, Section.OBSERVE, Section.SETUP])
def test_a_section_without_a_result_may_not_write_one(section):
    code = sections()
    code[section] = code[Section.STAGE]
    with pytest.raises(ValueError, match="has 0 registers"):
        Program(code, **SIZES)


@pytest.mark.parametrize(
    ("word", "value"),
    [(0, -1), (0, len(OPERATIONS)), (1, Bank.STATE), (1, Bank.CHANNELS), (1, Bank.REGISTERS),
     (2, 1), (3, -1), (3, Bank.CHANNELS + 2), (4, 2), (4, -1), (6, 1), (8, 1)],
)  # fmt: skip
def test_bad_instructions_are_refused(word, value):
    code = sections()
    code[Section.NOISY][0, word] = value
    with pytest.raises(ValueError, match=r"must lie between|read-only"):
        Program(code, **SIZES)


@pytest.mark.parametrize(
    "change",
    [{"method": "rk2"}, {"method": "rk4"}, {"dt": 0.0}, {"dt": np.nan}, {"times": [3.0]},
     {"times": [1.0, 0.5]}, {"times": [np.nan]}, {"kept": [2]}, {"rows": 0},
     {"paths": range(-1, 2)}, {"parameters": [[1.0], [2.0]]}, {"initial": [[1.0, 2.0]]},
     {"sampled_states": [1]},
     {"samples": np.ones((1, 5, 3, 1))}, {"tables": [[]]}, {"weights": [None]},
     {"weights_index": [[1]]}, {"channels": []}, {"channels": [ChannelSettings(0, 1, False)]},
     {"channels": [ChannelSettings(1, -1, False)]},
     {"stream_noise": [1]}, {"stream_keys": [[1, 2, 3]]}, {"substeps": 3}, {"nonnegative": [1]},
     {"jump_steps": [1]}, {"until": 1}, {"rescaling": ([1], 0, 1)}, {"rescaling": ([0], 0, 0)},
     {"snapshot_step": 201}],
    ids=str,
)  # fmt: skip
def test_bad_plans_are_refused(kernel, change):
    with pytest.raises(ValueError, match=r"must|out of order"):
        Plan(kernel, **plan_arguments(**change))


@pytest.mark.parametrize(
    ("present", "taps", "values"),
    [([0, 0], [[0, 1, 0]], [1]), ([0], [[0, 0, 0]], [1]), ([0], [[0, -1, 0]], [1]),
     ([0], [[1, 1, 0]], [1]), ([0], [[0, 1, 1]], [1]), ([0], [[0, 1, 0]], [1, 1]),
     ([0, 0, 0], [[1, 1, 0], [0, 1, 0]], [1, 1]), ([0, 0, 0], [[2, 0, 1]], [1])],
)  # fmt: skip
def test_bad_weights_are_refused(present, taps, values):
    with pytest.raises(ValueError, match=r"must|phases|before it is known"):
        Weights(present, taps, values)


def test_a_worker_refuses_arrays_of_the_wrong_form(kernel):
    plan = Plan(kernel, **plan_arguments(times=[1.0, 2.0]))
    good = {"values": np.empty((1, 3, 2)), "incidents": np.empty((3, INCIDENT_COLUMNS), np.int64)}
    good |= {"fastest": np.empty(3), "first": 0}
    for change in (
        {"first": 1},
        {"values": np.empty((1, 3, 1))},
        {"values": np.empty((1, 3, 4))[..., ::2]},
        {"values": np.empty((1, 3, 2))[:, ::-1]},
        {"values": np.empty((1, 3, 2), np.float32)},
        {"incidents": np.empty((2, INCIDENT_COLUMNS), np.int64)},
        {"incidents": np.empty((3, INCIDENT_COLUMNS))},
        {"incidents": np.empty((4, 3), np.int64).T},
        {"fastest": np.empty(2)},
        {"fastest": np.empty(3, ">f8")},
        {"fastest": np.empty(6)[::2]},
        {"fastest": np.frombuffer(bytes(24))},
        {"snapshots": np.empty((3, 1))},
        {"restored": np.empty((3, 1))},
    ):
        with pytest.raises(ValueError, match=r"must|read-only"):
            Worker(plan).assign(**good | change)
    with pytest.raises(ValueError, match="start from one"):
        Worker(Plan(kernel, **plan_arguments(times=[1.0, 2.0], first_step=1))).assign(**good)
    assert Worker(plan).work(10) is False


@pytest.mark.parametrize("cls", [Program, Kernel, Weights, Plan, Worker, Stepper])
def test_nothing_can_be_made_without_its_checks(cls):
    with pytest.raises(TypeError):
        cls.__new__(cls)


def test_later_changes_to_the_arguments_do_not_reach_the_engine(kernel):
    index, kept = np.zeros((1, 1), np.int64), np.zeros(1, np.int64)
    arguments = plan_arguments(weights_index=index, kept=kept)
    plan = Plan(kernel, **arguments)
    index[:] = kept[:] = 2**40
    arguments.pop("weights").clear()
    with pytest.raises(ValueError, match="WRITEABLE"):
        kernel.program.sections[Section.NOISY].flags.writeable = True
    np.testing.assert_allclose(run(plan), -0.505, atol=1e-13)


def test_one_worker_cannot_serve_two_threads(kernel):
    worker = Worker(Plan(kernel, **plan_arguments(last_step=10**12, parameters=[[0.0]])))
    worker.assign(0, np.empty((1, 1, 1)), np.empty((1, INCIDENT_COLUMNS), np.int64), np.empty(1))
    refused = threading.Event()

    def keep_working():
        for _ in range(2000):
            try:
                worker.work(20_000)
            except RuntimeError:
                refused.set()
            if refused.is_set():
                return

    other = threading.Thread(target=keep_working)
    other.start()
    keep_working()
    other.join()
    assert refused.is_set()


def test_random_programs_that_pass_the_checks_run_safely():
    rng = np.random.default_rng(1)
    accepted = 0
    for _ in range(1500):
        code = sections()
        words = [rng.integers(len(OPERATIONS)), *rng.choice([[0, 1], [4, 0], [5, 0], [8, 0]])]
        for _ in range(3):
            words += [rng.integers(10), rng.random() < 0.15]
        code[rng.integers(Section.JUMPS)] = np.array([[*words, 1, 0, 0]])
        with contextlib.suppress(ValueError):
            kernel = Kernel(Program(code, **SIZES), rng.choice([1, 32]))
            wild = [[rng.choice([np.nan, -np.inf, 1e300, -3.0, 0.5])]]
            changes = {
                "parameters": wild,
                "kept": [0, 1],
                "times": [0.0, 0.015],
                "snapshot_step": 3,
            }
            run(Plan(kernel, **plan_arguments(last_step=20, **changes)), kept=2, times=2)
            accepted += 1
    assert accepted > 300


def test_a_look_up_stays_within_its_ring_whatever_the_lag(kernel):
    def looking(channel):
        code, lag = sections(), (Bank.REGISTERS, 0)
        step = Instruction(
            "look_up", (Bank.RESULT, 0), [(Bank.STATE, 0), lag, lag], channel=channel
        )
        code[Section.NOISY] = encode([step, *decode(code[Section.RECORD])])
        return Kernel(Program(code, **SIZES), kernel.lanes)

    with pytest.raises(ValueError, match="channel"):
        looking(1)
    # One step of x' = x(t - lag), where the past is 1.
    one_step = {"last_step": 1, "times": [0.01], "snapshot_step": 1}
    for lag, expected in [(0.0, 1.01), (1.0, 1.01), (1e300, 1.01), (-3.0, np.nan), (np.nan,) * 2]:
        found = run(Plan(looking(0), **plan_arguments(parameters=[[lag]], **one_step)))
        np.testing.assert_allclose(found, expected)


def test_awkward_values_in_any_argument_are_refused_or_harmless(kernel):
    outcomes = set()
    for name, usual in plan_arguments().items():
        for value in AWKWARD:
            for candidate in (
                value,
                np.full(np.array(usual, object).shape, value if value != [] else 0).tolist(),
            ):
                try:
                    run(Plan(kernel, **plan_arguments(**{name: candidate})))
                    outcomes.add("ran")
                except (*REFUSALS, RuntimeWarning):
                    outcomes.add("refused")
    assert outcomes == {"ran", "refused"}


def test_trees_with_any_offsets_stay_within_their_rings(kernel):
    rng = np.random.default_rng(2)
    tree = plan_tree(np.exp(-np.arange(2000) / 300.0).reshape(-1, 1, 1) / 300)
    for _ in range(60):
        groups = [
            Couplings(rng.integers(1, 40, len(g.offsets)), g.parities, g.matrices)
            for g in (*tree.far[: rng.integers(1, 5)], tree.near)
        ]
        changed = tree._replace(far=groups[:-1], near=groups[-1], reach=0)
        weights = [Weights([0.0], np.empty((0, 3)), [], changed)]
        assert np.isfinite(run(Plan(kernel, **plan_arguments(weights=weights)))).all()
    for broken in (
        tree._replace(far=[]),
        tree._replace(merge=tree.merge[:-1]),
        tree._replace(near=tree.near._replace(offsets=0 * tree.near.offsets)),
        tree._replace(near=tree.near._replace(matrices=tree.near.matrices[:, 1:])),
        tree._replace(reach=10**6),
    ):
        with pytest.raises(ValueError, match="must"):
            Weights([0.0], np.empty((0, 3)), [], broken)


ARRAYS = SIZES | {"states": 6, "registers": 20, "widths": [4], "indices": [0, 1, 2, 3, 0, 5, -1]}
X, RATE, SCRATCH = (Bank.STATE, 0), (Bank.RESULT, 0), (Bank.REGISTERS, 2)


def program_with(instruction):
    code = [encode([]) for _ in range(Section.JUMPS)]
    code[Section.STAGE] = encode([instruction])
    return Program(code, **ARRAYS)


@pytest.mark.parametrize(
    ("good", "changes"),
    [
        (Instruction("add", RATE, [X, (Bank.STATE, 5)], 6, singles=2),
         [{"singles": 0}, {"singles": 8}, {"size": 7}, {"result": (Bank.RESULT, 1)}]),
        (Instruction("negative", SCRATCH, [SCRATCH], 4),
         [{"result": (Bank.REGISTERS, 3)}, {"singles": 1}, {"result": (Bank.REGISTERS, 17)}]),
        (Instruction("positive", channel_value(0), [channel_sum(0)], 4), [{"size": 5}]),
        (Instruction("take", RATE, [X], 6, extent=6),
         [{"extent": 5}, {"extent": 7}, {"indices": 1}, {"indices": 2}, {"indices": -1},
          {"operands": [RATE]}]),
        (Instruction("sum", RATE, [X], 2, terms=3), [{"terms": 4}, {"terms": 0}, {"size": 0}]),
        (Instruction("matmul", RATE, [X, X], 4, terms=3, columns=2),
         [{"terms": 4}, {"columns": 3}, {"columns": 4}, {"columns": 1}, {"columns": 0}]),
        (Instruction("sparse_product", RATE, [X, X], 2, extent=4),
         [{"extent": 3}, {"extent": 7}, {"size": 3}, {"size": 4}, {"indices": 5},
          {"operands": [(Bank.STATE, 5), X]}]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)  # fmt: skip
def test_the_ranges_and_indices_of_array_instructions_are_checked(good, changes):
    assert decode(program_with(good).sections[Section.STAGE]) == [good]
    for change in changes:
        with pytest.raises(ValueError, match="must"):
            program_with(good._replace(**change))


@pytest.mark.parametrize(
    "change",
    [{"weights": [lag_weights(1, np.array([1.0, 2.0]))]},
     {"channels": [ChannelSettings(0, 0, False, 2)]},
     {"channels": [ChannelSettings(0, 3, False, 4)]},
     {"varied": ([1], [[0.0]])}, {"varied": ([0], [[0.0], [1.0]])}],
    ids=list,
)  # fmt: skip
def test_a_plan_must_fit_the_widths(change):
    kernel = Kernel(program_with(Instruction("positive", RATE, [X], 6)), 1)
    good = {"initial": np.ones((1, 6)), "past": np.ones((1, 6))}
    good |= {"weights": [lag_weights(1, np.arange(4.0))], "varied": ([0], [[2.0]])}
    good |= {"channels": [ChannelSettings(0, 2, False, 4)]}
    assert np.isfinite(run(Plan(kernel, **plan_arguments(**good)))).all()
    with pytest.raises(ValueError, match="must"):
        Plan(kernel, **plan_arguments(**good | change))


@pytest.mark.parametrize("owners", [[1, 0], [0, 2], [-1, 0], [0]])
def test_the_owners_of_taps_are_checked(owners):
    arguments = np.zeros((2, 1)), [[0, 1, 0], [0, 3, 0]], [1.0, 1.0]
    assert Weights(*arguments, owners=[0, 1]).reaches == [1, 3]
    with pytest.raises(ValueError, match="must"):
        Weights(*arguments, owners=owners)
