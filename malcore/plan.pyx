"""Everything about a set of runs that does not change while they are stepped."""

from collections import namedtuple

import numpy as np

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, isfinite, log, log1p
from libc.stdint cimport INT64_MAX, int64_t, uint64_t

from malcore._checks cimport LARGEST_COUNT, LARGEST_STEP, Owner, array_t, bounded, row_stride
from malcore._layout.block cimport block_t, method_t
from malcore._layout.code cimport SECTION_JUMPS
from malcore._layout.plan cimport (
    KEY_WORDS,
    STREAM_SNAPSHOT,
    STREAM_WORDS,
    by_row_t,
    channel_plan_t,
    plan_t,
)
from malcore._layout.waits cimport (
    BOOKS_KEPT,
    COHORT_NUMBERS,
    LINE_KEPT,
    timed_entry_t,
    wait_cell_t,
    wait_law_t,
)
from malcore._layout.weights cimport LEAF, weights_t
from malcore.delay cimport Weights
from malcore.grid cimport place_times
from malcore.kernel cimport Kernel
from malcore.simd cimport BLOCK_ENGINE, SINGLE_ENGINE

__all__ = [
    "COHORT_COLUMNS",
    "METHODS",
    "STREAM_KEY_WORDS",
    "STREAM_STATE_WORDS",
    "TIMED_COLUMNS",
    "ChannelSettings",
    "Method",
    "Plan",
]

STREAM_KEY_WORDS = KEY_WORDS
STREAM_STATE_WORDS = STREAM_WORDS
# In a snapshot of a timed entry: the numbers that end with its count of cohorts, and those of each.
TIMED_COLUMNS = BOOKS_KEPT + LINE_KEPT
COHORT_COLUMNS = COHORT_NUMBERS

Method = namedtuple("Method", ["phases", "takes_noise"], module=__name__)
Method.__doc__ = "The values that a method stores of each channel a step, and if noise may be on."

ChannelSettings = namedtuple(
    "ChannelSettings", ["depth", "hazard", "rescaled", "hazards", "inner"], defaults=[1, ()],
    module=__name__,
)
ChannelSettings.__doc__ = """How deeply delayed terms nest in a channel, the state that integrates
its mortality or -1, whether a plan's `rescaling` covers it, how many such states there are (one
for all its entries, or one each), and the earlier channels that it reads."""

cdef enum:
    FEWEST_GROUPED = 6  # streams from which one run gains by drawing them as a block would
    MOST_COHORTS = 1 << 24

cdef object UINT64 = np.dtype(np.uint64)
cdef dict METHOD_ROWS = {}


cdef dict read_methods():
    """The table in engine/method.pxi, which every build has in the same order."""
    cdef const method_t* table = SINGLE_ENGINE.methods
    cdef int row = 0
    methods = {}
    while table[row].name:
        name = table[row].name.decode("ascii")
        methods[name] = Method(table[row].phases, table[row].takes_noise)
        METHOD_ROWS[name] = row
        row += 1
    return methods


METHODS = read_methods()


@cython.final
cdef class Plan(Owner):
    """Runs of one kernel: every path in `paths` for each of `rows` sets of parameters.

    An array whose first axis is ``rows`` may have one row instead, which all share.

    Parameters
    ----------
    method
        A name in `METHODS`.
    t0, dt, first_step, last_step
        The grid t0 + n dt and the part of it to cover. `first_step` is 0 unless runs resume.
    times
        Output times, in order.
    kept
        The variables to write: indices into the states followed by the outputs.
    parameters, initial, past
        (rows, parameters), and (rows, states) at t0 and before it.
    sampled_states, samples
        States whose history is not constant, and (rows, steps before t0, phases, those states).
    tables
        One-dimensional arrays for the table operations.
    weights, weights_index
        `Weights` with the method's phases, and (rows, channels) indices into them.
    channels
        The `ChannelSettings` of each channel.
    stream_noise, stream_keys, substeps
        The noises that are on, (those, `STREAM_KEY_WORDS`) keys of their streams, and the
        normals summed a step.
    nonnegative, on_negative, stop_on_failure
        States to watch; ``"record"``, ``"clip"`` or ``"stop"``; whether NaN ends the work.
    jump_steps
        The step of each jump section, in order.
    until
        A state that ends a block once it is not 0 in any lane, or -1.
    rescaling
        None, or (states, the state that sums log norms, steps between).
    snapshot_step
        The step at which a snapshot is taken, for a worker that is given room for it.
    varied
        None, or some registers and their (rows, those) values, which replace those of `parameters`.
        A large array that all rows share then need not be repeated.
    waits
        The `malcore.waits.Waits` of the program's timed entries, if it has any.
    """

    def __cinit__(
        self, Kernel kernel not None, str method, double t0, double dt, int64_t first_step,
        int64_t last_step, times, kept, int64_t rows, paths, parameters, initial, past,
        sampled_states, samples, tables, weights, weights_index, channels, stream_noise,
        stream_keys, int64_t substeps, nonnegative, str on_negative, bint stop_on_failure,
        jump_steps, int64_t until, rescaling, int64_t snapshot_step, varied=None,
        waits=None,
    ):
        cdef block_t measured
        self.kernel, self.weights = kernel, tuple(weights)
        self.layout.size = kernel.program.size
        self.set_method(method)
        self.set_grid(t0, dt, first_step, last_step)
        self.set_runs(rows, paths)
        self.set_kernel(parameters, tuple(tables))
        if varied is not None:
            registers, values = varied
            self.set_varied(registers, values)
        self.set_output(times, kept)
        self.set_history(initial, past, sampled_states, samples)
        self.set_past(weights_index, tuple(channels))
        if waits is not None or self.layout.size.timed:
            self.set_timed(waits)
        self.set_streams(stream_noise, stream_keys, substeps)
        self.set_guard(nonnegative, on_negative, stop_on_failure)
        self.set_tasks(jump_steps, until)
        self.set_rescaling(rescaling)
        self.set_snapshot(snapshot_step)
        measured.plan = &self.layout
        self.worker_bytes = kernel.engine.arrange(&measured, NULL)

    @property
    def runs(self):
        return self.layout.runs.count

    @property
    def kept(self):
        """Variables written at each output time."""
        return self.layout.output.kept

    @property
    def snapshot_size(self):
        """Doubles in one run's snapshot, whose order engine/snapshot.pxi gives."""
        return self.layout.snapshot.size

    @property
    def windows(self):
        """The steps of each channel's past that a snapshot holds."""
        cdef int64_t c
        return tuple([
            self.layout.past.channels[c].window for c in range(self.layout.size.channels)
        ])

    @property
    def capacities(self):
        """The cohorts of each timed entry that a snapshot has room for."""
        cdef int64_t i
        return tuple([self.layout.timed.entries[i].capacity for i in range(self.layout.size.timed)])

    cdef by_row_t copy_rows(self, str name, values, int64_t length) except *:
        cdef array_t copied = self.copy_floats(name, values, (-1, length))
        cdef int64_t stride = row_stride(name, &copied, self.layout.runs.rows)
        return by_row_t(<double*>copied.data, stride)

    cdef set_method(self, str method):
        if method not in METHOD_ROWS:
            raise ValueError(f"method = {method!r} must be one of {list(METHOD_ROWS)}.")
        self.layout.method = METHOD_ROWS[method]
        self.layout.past.phases = self.kernel.engine.methods[self.layout.method].phases

    cdef set_grid(self, double t0, double dt, int64_t first_step, int64_t last_step):
        cdef plan_t* p = &self.layout
        if not (isfinite(t0) and isfinite(dt) and dt > 0):
            raise ValueError(f"t0 = {t0} must be finite, and dt = {dt} finite and positive.")
        p.grid.t0, p.grid.dt, p.grid.sixth = t0, dt, dt / 6.0
        p.grid.last_step = bounded("last_step", last_step, 0, LARGEST_STEP)
        p.grid.first_step = bounded("first_step", first_step, 0, last_step)

    cdef set_runs(self, int64_t rows, paths):
        cdef plan_t* p = &self.layout
        p.runs.rows = bounded("rows", rows, 1, LARGEST_STEP)
        p.runs.paths = bounded("paths", len(paths), 1, LARGEST_STEP // rows)
        p.runs.count = rows * p.runs.paths
        first, stride = paths.start, paths.step
        p.runs.first_path = bounded("first path", first, 0, INT64_MAX)
        bounded("last path", first + (p.runs.paths - 1) * stride, 0, INT64_MAX)
        p.runs.path_stride = stride

    cdef set_kernel(self, parameters, tuple tables):
        cdef plan_t* p = &self.layout
        p.kernel.sections, p.kernel.whole_step = self.kernel.sections, self.kernel.whole_step
        p.kernel.reads_clock = self.kernel.program.reads_clock
        p.kernel.drivers_read_inside = self.kernel.program.drivers_read_inside
        p.kernel.parameters = self.copy_rows("parameters", parameters, p.size.parameters)
        p.kernel.tables.indices = self.kernel.program.index_table
        # A program may name a table when there is none, so there is always one: a single zero.
        cdef int64_t count = max(len(tables), 1), i
        cdef int64_t* starts = <int64_t*>self.reserve(count, sizeof(int64_t))
        p.kernel.tables.starts, p.kernel.tables.count = starts, count
        if not tables:
            starts[1] = 1
            p.kernel.tables.data = <double*>self.reserve(1, sizeof(double))
            return
        arrays = [np.asarray(table, float) for table in tables]
        for i in range(count):
            starts[i + 1] = starts[i] + bounded("table length", len(arrays[i]), 1, LARGEST_COUNT)
        joined = np.concatenate(arrays) if count > 1 else arrays[0]
        p.kernel.tables.data = <double*>self.copy_floats("tables", joined, (starts[count],)).data

    cdef set_varied(self, registers, values):
        cdef plan_t* p = &self.layout
        cdef array_t copied = self.copy_indices(
            "varied registers", registers, (-1,), 0, p.size.parameters - 1
        )
        p.kernel.varied_registers, p.kernel.varied_count = <int64_t*>copied.data, copied.size
        p.kernel.varied = self.copy_rows("varied", values, copied.size)

    cdef set_output(self, times, kept):
        cdef plan_t* p = &self.layout
        cdef array_t copied = self.copy_floats("times", times, (-1,))
        cdef double* positions = <double*>copied.data
        place_times(positions, copied.size, &p.grid)
        positions[copied.size] = INFINITY
        p.output.positions, p.output.times = positions, copied.size
        copied = self.copy_indices("kept", kept, (-1,), 0, p.size.states + p.size.outputs - 1)
        p.output.variables, p.output.kept = <int64_t*>copied.data, copied.size
        p.output.observes = self.kernel.program.observes
        p.output.just_states = p.output.kept == p.size.states
        cdef int64_t i
        for i in range(p.output.kept):
            p.output.just_states &= p.output.variables[i] == i

    cdef set_history(self, initial, past, sampled_states, samples):
        cdef plan_t* p = &self.layout
        p.history.initial = self.copy_rows("initial", initial, p.size.states)
        p.history.constant = self.copy_rows("past", past, p.size.states)
        cdef array_t copied = self.copy_indices(
            "sampled_states", sampled_states, (-1,), 0, p.size.states - 1
        )
        p.history.sampled_states, p.history.sampled = <int64_t*>copied.data, copied.size
        copied = self.copy_floats("samples", samples, (-1, -1, p.past.phases, p.history.sampled))
        p.history.samples.values = <double*>copied.data
        p.history.samples.stride = row_stride("samples", &copied, p.runs.rows)
        p.history.steps = bounded("steps of history", copied.shape[1], 0, LARGEST_STEP)

    cdef set_past(self, weights_index, tuple channels):
        cdef plan_t* p = &self.layout
        cdef int64_t count = p.size.channels, i
        cdef array_t table = self.copy_indices(
            "weights_index", weights_index, (-1, count), 0, len(self.weights) - 1
        )
        cdef const int64_t* index = <int64_t*>table.data
        cdef channel_plan_t* plans = <channel_plan_t*>self.reserve(count, sizeof(channel_plan_t))
        cdef channel_plan_t* channel
        cdef Weights chosen
        bounded("channels", len(channels), count, count)
        p.past.channels = plans
        for i in range(count):
            plans[i].first_entry = self.kernel.program.first_entries[i]
            plans[i].width = self.kernel.program.first_entries[i + 1] - plans[i].first_entry
        p.past.weights_stride = row_stride("weights_index", &table, p.runs.rows)
        p.past.weights = <const weights_t**>self.reserve(table.size, sizeof(weights_t*))
        for i in range(table.size):
            chosen = self.weights[index[i]]
            if chosen is None or chosen.phases != p.past.phases:
                raise ValueError(f"weights[{index[i]}] must be Weights of {p.past.phases} phases.")
            p.past.weights[i] = &chosen.layout
            channel = &plans[i % count]
            if chosen.layout.entries not in (0, channel.width):
                raise ValueError(f"weights[{index[i]}] must be shared, or for {channel.width}.")
            channel.reach = max(channel.reach, chosen.layout.reach)
            channel.window = max(channel.window, chosen.layout.window)
            channel.tree_size = max(channel.tree_size, chosen.layout.tree.size)
        cdef int64_t inner
        for i in reversed(range(count)):
            for number in channels[i].inner:
                inner = bounded("inner channel", number, 0, i - 1)
                plans[inner].lead = max(plans[inner].lead, plans[i].lead + plans[i].reach)
        cdef double registers = 0
        for i in range(count):
            channel, settings = &plans[i], channels[i]
            channel.capacity = (channel.window // LEAF + 2) * LEAF
            channel.depth = bounded("depth", settings.depth, 0, count - 1)
            channel.hazard = bounded("hazard", settings.hazard, -1, p.size.states - 1)
            if channel.hazard >= 0:
                channel.hazards = bounded(
                    "hazards", settings.hazards, 1, p.size.states - channel.hazard
                )
                if channel.hazards not in (1, channel.width):
                    raise ValueError(f"hazards = {channel.hazards} must be 1 or {channel.width}.")
            channel.rescaled = settings.rescaled
            p.past.has_hazards |= channel.hazard >= 0
            registers += (
                <double>channel.width * (channel.capacity * p.past.phases + channel.tree_size)
            )
        if registers > LARGEST_STEP:
            raise MemoryError(f"The delays need {registers:g} stored values a run.")

    cdef double set_law(self, wait_law_t* law, table) except -1:
        """Return how many cohorts cover its ages, if each is as wide as merging allows."""
        cdef array_t cells = self.copy_floats(
            "cells", table.cells, (-1, sizeof(wait_cell_t) // sizeof(double))
        )
        cdef double end = 0.0
        cdef int64_t i
        law.cells, law.young, law.fineness = <wait_cell_t*>cells.data, table.young, table.fineness
        law.count = bounded("cells", cells.shape[0], 1, LARGEST_COUNT)
        for i in range(law.count):
            if not end <= law.cells[i].end < INFINITY:
                raise ValueError("The cells of a wait's law must end at finite ages, in order.")
            end = law.cells[i].end
        if not (0.0 < law.young <= end and 1e-6 <= law.fineness <= 1.0):
            raise ValueError(
                f"young = {law.young} must lie in (0, {end}], and fineness = {law.fineness} "
                "between 1e-6 and 1."
            )
        return 1.0 / law.fineness + log(end / law.young) / log1p(law.fineness)

    cdef set_timed(self, waits):
        cdef plan_t* p = &self.layout
        cdef int64_t count = p.size.timed, i
        if waits is None:
            raise ValueError(f"The program has {count} timed entries, so it needs their waits.")
        tables = tuple(waits.laws)
        cdef array_t states = self.copy_indices(
            "timed states", waits.states, (count,), 0, p.size.states - 1
        )
        cdef array_t lengths = self.copy_floats("waits", waits.constants, (-1, count))
        cdef array_t choices = self.copy_indices(
            "choices", waits.choices, (lengths.shape[0], count), -1, len(tables) - 1
        )
        cdef wait_law_t* laws = <wait_law_t*>self.reserve(len(tables), sizeof(wait_law_t))
        cdef timed_entry_t* entries = <timed_entry_t*>self.reserve(count, sizeof(timed_entry_t))
        cdef int64_t choice
        cdef double spans
        p.timed.entries, p.timed.waits = entries, <double*>lengths.data
        p.timed.stride = row_stride("waits", &lengths, p.runs.rows)
        p.timed.resolution = bounded("resolution", waits.resolution, 1, MOST_COHORTS)
        p.timed.laws = <const wait_law_t**>self.reserve(lengths.size, sizeof(wait_law_t*))
        needs = [self.set_law(&laws[i], tables[i]) for i in range(len(tables))]
        for i in range(lengths.size):
            if not 0.0 <= p.timed.waits[i] < INFINITY:
                raise ValueError(f"wait = {p.timed.waits[i]} must be finite and not negative.")
            choice = (<int64_t*>choices.data)[i]
            p.timed.laws[i] = &laws[choice] if choice >= 0 else NULL
            spans = needs[choice] if choice >= 0 else p.timed.resolution
            # Any two neighbours are together too wide to merge.
            entries[i % count].capacity = max(
                entries[i % count].capacity, 2 * <int64_t>min(spans, <double>MOST_COHORTS) + 8
            )
            entries[i % count].state = (<int64_t*>states.data)[i % count]

    cdef set_streams(self, stream_noise, stream_keys, int64_t substeps):
        cdef plan_t* p = &self.layout
        cdef array_t noises = self.copy_indices(
            "stream_noise", stream_noise, (-1,), 0, p.size.noises - 1
        )
        cdef int64_t most = p.size.noises if self.kernel.engine.methods[p.method].takes_noise else 0
        p.streams.noises = <int64_t*>noises.data
        p.streams.count = bounded("streams", noises.size, 0, most)
        p.streams.keys = <uint64_t*>self.copy(
            "stream_keys", stream_keys, UINT64, (p.streams.count, KEY_WORDS)
        ).data
        if self.kernel.lanes == 1 and p.streams.count >= FEWEST_GROUPED:
            p.streams.draw_group = BLOCK_ENGINE.draw
        p.streams.substeps = bounded("substeps", substeps, 1, 1 << 16)
        if substeps > 1 and substeps % 2:
            raise ValueError(f"substeps = {substeps} must be 1 or even.")

    cdef set_guard(self, nonnegative, str on_negative, bint stop_on_failure):
        cdef plan_t* p = &self.layout
        if on_negative not in ("record", "clip", "stop"):
            raise ValueError(f"on_negative = {on_negative!r} must be 'record', 'clip' or 'stop'.")
        p.guard.clip, p.guard.stop_on_negative = on_negative == "clip", on_negative == "stop"
        p.guard.stop_on_failure = stop_on_failure
        cdef double* floors = <double*>self.reserve(p.size.states, sizeof(double))
        cdef array_t watched = self.copy_indices(
            "nonnegative", nonnegative, (-1,), 0, p.size.states - 1
        )
        cdef int64_t i
        for i in range(p.size.states):
            floors[i] = -DBL_MAX
        for i in range(watched.size):
            floors[(<int64_t*>watched.data)[i]] = 0.0
        p.guard.floors = floors

    cdef set_tasks(self, jump_steps, int64_t until):
        cdef plan_t* p = &self.layout
        cdef int64_t jumps = len(self.kernel.program.sections) - SECTION_JUMPS, i
        cdef array_t copied = self.copy_indices(
            "jump_steps", tuple(jump_steps), (-1,), 0, INT64_MAX
        )
        cdef int64_t* steps = <int64_t*>copied.data
        bounded("jumps", copied.size, jumps, jumps)
        steps[jumps] = INT64_MAX
        for i in range(jumps):
            bounded("jump step", steps[i], 0, steps[i + 1])
        p.tasks.jump_steps = steps
        p.tasks.until = bounded("until", until, -1, p.size.states - 1)

    cdef set_rescaling(self, rescaling):
        cdef plan_t* p = &self.layout
        if rescaling is None:
            return
        states, log_norm, every = rescaling
        cdef array_t copied = self.copy_indices(
            "rescaled states", states, (-1,), 0, p.size.states - 1
        )
        p.rescaling.states, p.rescaling.count = <int64_t*>copied.data, copied.size
        p.rescaling.log_norm = bounded("log norm state", log_norm, 0, p.size.states - 1)
        p.rescaling.every = bounded("steps between rescalings", every, 1, LARGEST_STEP)

    cdef set_snapshot(self, int64_t step):
        cdef plan_t* p = &self.layout
        cdef int64_t c
        p.snapshot.step = bounded("snapshot_step", step, p.grid.first_step, p.grid.last_step)
        p.snapshot.size = p.size.states + p.streams.count * STREAM_SNAPSHOT
        for c in range(p.size.channels):
            p.snapshot.size += p.past.channels[c].window * p.past.phases * p.past.channels[c].width
        for c in range(p.size.timed):
            p.snapshot.size += BOOKS_KEPT + LINE_KEPT + COHORT_NUMBERS * p.timed.entries[c].capacity
