# Everything about a set of runs that does not change while they are stepped.

@cython.final
cdef class Plan(Owner):
    """Runs of one kernel: every path in `paths` for each of `rows` sets of parameters.

    An array whose first axis is ``rows`` may have one row instead, which all share.

    Parameters
    ----------
    phases
        1 for Euler and Euler-Maruyama, 3 for RK4.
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
    filters, filter_index
        Filters, and (rows, channels) indices into them.
    channels
        (channels, 3): nesting depth, gauge state or -1, and whether `rescaling` covers it.
    stream_noise, stream_keys, substeps
        The noises that are on, (those, 4) keys of their streams, and the normals summed a step.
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
    """

    cdef plan_t layout
    cdef readonly Kernel kernel

    def __cinit__(
        self, Kernel kernel not None, *, int phases, double t0, double dt, int64_t first_step,
        int64_t last_step, times, kept, int64_t rows, paths, parameters, initial, past,
        sampled_states, samples, tables, filters, filter_index, channels, stream_noise,
        stream_keys, int64_t substeps, nonnegative, str on_negative, bint stop_on_failure,
        jump_steps, int64_t until, rescaling, int64_t snapshot_step,
    ):
        cdef plan_t* p = &self.layout
        cdef Program program = kernel.program
        self.kernel = kernel
        p.sections, p.whole_step = kernel.sections, kernel.whole_step
        p.states, p.parameters, p.registers = program.states, program.parameters, program.registers
        p.noises, p.channels, p.outputs = program.noises, program.channels, program.outputs
        p.reads_clock, p.observes = program.reads_clock, program.observes
        if phases not in (1, 3):
            raise ValueError(f"phases = {phases} must be 1 or 3.")
        if not (isfinite(t0) and isfinite(dt) and dt > 0):
            raise ValueError(f"t0 = {t0} must be finite, and dt = {dt} finite and positive.")
        p.phases, p.t0, p.dt, p.sixth = phases, t0, dt, dt / 6.0
        p.last_step = bounded("last_step", last_step, 0, LARGEST_STEP)
        p.first_step = bounded("first_step", first_step, 0, last_step)
        p.snapshot_step = bounded("snapshot_step", snapshot_step, first_step, last_step)
        p.until = bounded("until", until, -1, p.states - 1)
        p.rows = bounded("rows", rows, 1, LARGEST_STEP)
        p.paths = bounded("paths", len(paths), 1, LARGEST_STEP // rows)
        p.first_path = bounded("first path", paths[0], 0, INT64_MAX)
        bounded("last path", paths.start + (p.paths - 1) * paths.step, 0, INT64_MAX)
        p.path_stride = paths.step
        self.set_outputs(times, kept)
        self.set_values(parameters, initial, past, sampled_states, samples)
        self.set_tables(tables)
        self.set_channels(filters, filter_index, channels)
        self.set_noise(stream_noise, stream_keys, substeps)
        self.set_guards(nonnegative, on_negative, stop_on_failure)
        self.set_tasks(jump_steps, rescaling)

    @property
    def runs(self):
        return self.layout.rows * self.layout.paths

    @property
    def kept(self):
        """Variables written at each output time."""
        return self.layout.kept

    @property
    def snapshot_size(self):
        """Doubles in one run's snapshot."""
        return self.layout.snapshot_size

    @property
    def windows(self):
        """The steps of each channel's past that a snapshot holds."""
        return tuple([self.layout.channel_plans[c].window for c in range(self.layout.channels)])

    @property
    def worker_bytes(self):
        """The memory that each worker needs."""
        cdef block_t block
        block.plan = &self.layout
        return self.kernel.engine.arrange(&block, NULL)

    cdef set_outputs(self, times, kept):
        cdef plan_t* p = &self.layout
        cdef const double* given = <double*>self.hold("times", times, FLOAT64, (-1,))
        p.times = self.shape[0]
        cdef int64_t* steps = <int64_t*>self.reserve(p.times, sizeof(int64_t))
        cdef double* fractions = <double*>self.reserve(p.times, sizeof(double))
        cdef double position, previous = p.first_step
        cdef int64_t i
        for i in range(p.times):
            position = position_of(given[i], p.t0, p.dt)
            if not previous <= position <= p.last_step:
                raise ValueError(f"times[{i}] = {given[i]} is out of order or outside the run.")
            steps[i] = <int64_t>position
            fractions[i] = position - steps[i]
            previous = position
        steps[p.times] = INT64_MAX
        p.time_step, p.time_fraction = steps, fractions
        p.kept_variables = self.hold_indices("kept", kept, (-1,), 0, p.states + p.outputs - 1)
        p.kept = self.shape[0]

    cdef set_values(self, parameters, initial, past, sampled_states, samples):
        cdef plan_t* p = &self.layout
        p.parameter_values = <double*>self.hold("parameters", parameters, FLOAT64,
                                                (-1, p.parameters))
        p.parameter_stride = self.row_stride("parameters", p.rows)
        p.initial = <double*>self.hold("initial", initial, FLOAT64, (-1, p.states))
        p.initial_stride = self.row_stride("initial", p.rows)
        p.past = <double*>self.hold("past", past, FLOAT64, (-1, p.states))
        p.past_stride = self.row_stride("past", p.rows)
        p.sampled_states = self.hold_indices("sampled_states", sampled_states, (-1,), 0,
                                             p.states - 1)
        p.sampled = self.shape[0]
        p.samples = <double*>self.hold("samples", samples, FLOAT64,
                                       (-1, -1, p.phases, p.sampled))
        p.sample_stride = self.row_stride("samples", p.rows)
        p.past_steps = bounded("steps of history", self.shape[1], 0, LARGEST_STEP)

    cdef set_tables(self, tables):
        cdef plan_t* p = &self.layout
        # A program may name a table when there is none, so there is always one.
        arrays = [np.asarray(table, FLOAT64) for table in tables] or [(0.0,)]
        p.tables = len(arrays)
        cdef int64_t* starts = <int64_t*>self.reserve(p.tables, sizeof(int64_t))
        cdef int64_t i
        for i in range(p.tables):
            starts[i + 1] = starts[i] + bounded("table length", len(arrays[i]), 1, LARGEST_COUNT)
        p.table_starts = starts
        joined = np.concatenate(arrays) if p.tables > 1 else arrays[0]
        p.table_data = <double*>self.hold("tables", joined, FLOAT64, (starts[p.tables],))

    cdef set_channels(self, filters, filter_index, channels):
        cdef plan_t* p = &self.layout
        cdef list given = list(filters)
        self.held.append(given)
        cdef const int64_t* index = self.hold_indices(
            "filter_index", filter_index, (-1, p.channels), 0, len(given) - 1
        )
        p.filter_stride = self.row_stride("filter_index", p.rows)
        cdef int64_t entries = self.shape[0] * p.channels, i
        cdef const int64_t* settings = self.hold_indices(
            "channels", channels, (p.channels, 3), -1, LARGEST_COUNT
        )
        cdef channel_plan_t* plans = <channel_plan_t*>self.reserve(
            p.channels, sizeof(channel_plan_t)
        )
        cdef channel_plan_t* channel
        cdef Filter chosen
        p.channel_plans = plans
        p.filters = <const filter_t**>self.reserve(entries, sizeof(filter_t*))
        for i in range(entries):
            chosen = given[index[i]]
            if chosen is None or chosen.phases != p.phases:
                raise ValueError(f"filters[{index[i]}] must be a filter of {p.phases} phases.")
            p.filters[i] = &chosen.layout
            channel = &plans[i % p.channels]
            channel.reach = max(channel.reach, chosen.layout.reach)
            channel.window = max(channel.window, chosen.layout.window)
            channel.tree_size = max(channel.tree_size, chosen.layout.tree_size)
        cdef double registers = 0
        p.snapshot_size = p.states
        for i in range(p.channels):
            plans[i].capacity = (plans[i].window // LEAF + 2) * LEAF
            plans[i].depth = bounded("depth", settings[3 * i], 0, p.channels - 1)
            plans[i].gauge = bounded("gauge", settings[3 * i + 1], -1, p.states - 1)
            plans[i].rescaled = settings[3 * i + 2] > 0
            p.has_gauges |= plans[i].gauge >= 0
            p.snapshot_size += plans[i].window * p.phases
            registers += plans[i].capacity * p.phases + plans[i].tree_size
        if registers > LARGEST_STEP:
            raise MemoryError(f"The delays need {registers:g} stored values a run.")

    cdef set_noise(self, stream_noise, stream_keys, int64_t substeps):
        cdef plan_t* p = &self.layout
        p.stream_noise = self.hold_indices("stream_noise", stream_noise, (-1,), 0, p.noises - 1)
        p.streams = bounded("streams", self.shape[0], 0, p.noises if p.phases == 1 else 0)
        p.stream_keys = <uint64_t*>self.hold("stream_keys", stream_keys, np.uint64, (p.streams, 4))
        p.substeps = bounded("substeps", substeps, 1, 1 << 16)
        if substeps > 1 and substeps % 2:
            raise ValueError(f"substeps = {substeps} must be 1 or even.")
        p.snapshot_size += 5 * p.streams

    cdef set_guards(self, nonnegative, str on_negative, bint stop_on_failure):
        cdef plan_t* p = &self.layout
        if on_negative not in ("record", "clip", "stop"):
            raise ValueError(f"on_negative = {on_negative!r} must be 'record', 'clip' or 'stop'.")
        p.clip, p.stop_on_negative = on_negative == "clip", on_negative == "stop"
        p.stop_on_failure = stop_on_failure
        cdef double* floors = <double*>self.reserve(p.states, sizeof(double))
        cdef const int64_t* watched = self.hold_indices("nonnegative", nonnegative, (-1,), 0,
                                                        p.states - 1)
        cdef int64_t i
        for i in range(p.states):
            floors[i] = -DBL_MAX
        for i in range(self.shape[0]):
            floors[watched[i]] = 0.0
        p.floors = floors

    cdef set_tasks(self, jump_steps, rescaling):
        cdef plan_t* p = &self.layout
        p.jumps = len(self.kernel.program.sections) - SECTION_JUMPS
        cdef const int64_t* steps = self.hold_indices(
            "jump_steps", [*jump_steps, INT64_MAX], (-1,), 0, INT64_MAX
        )
        bounded("jumps", self.size - 1, p.jumps, p.jumps)
        cdef int64_t i
        for i in range(p.jumps):
            bounded("jump step", steps[i], 0, steps[i + 1])
        p.jump_step = steps
        if rescaling is not None:
            states, log_norm, every = rescaling
            p.rescaled_states = self.hold_indices("rescaled states", states, (-1,), 0, p.states - 1)
            p.rescaled = self.shape[0]
            p.rescale_log = bounded("log norm state", log_norm, 0, p.states - 1)
            p.rescale_every = bounded("steps between rescalings", every, 1, LARGEST_STEP)
