# The register program of a model.

class Bank:
    """Where an operand lives. _layout.pxd describes the banks."""

    REGISTERS = BANK_REGISTERS
    CLOCK = BANK_CLOCK
    NOISE = BANK_NOISE
    STATE = BANK_STATE
    RESULT = BANK_RESULT
    DELAYED = BANK_DELAYED
    OWN = BANK_OWN
    CHANNELS = BANK_CHANNELS


class Section:
    """The parts of a program. _layout.pxd describes them."""

    STAGE = SECTION_STAGE
    FIRST = SECTION_FIRST
    RECORD = SECTION_RECORD
    EULER = SECTION_EULER
    OBSERVE = SECTION_OBSERVE
    OUTPUTS = SECTION_OUTPUTS
    AFTER_STEP = SECTION_AFTER_STEP
    SETUP = SECTION_SETUP
    JUMPS = SECTION_JUMPS


@cython.final
cdef class Program(Owner):
    """Checked tape code, as one array of instructions a section.

    The first `parameters` registers are loaded for each run, those below `persistent` are
    written by the set-up section alone, and the rest are scratch within a section.
    """

    cdef readonly int64_t states, parameters, persistent, registers, noises, channels, outputs
    cdef readonly tuple sections
    cdef readonly str digest
    cdef bint reads_clock, observes
    cdef section_t* layout
    cdef piece_t* pieces

    def __cinit__(
        self, sections, *, int64_t states, int64_t parameters, int64_t persistent,
        int64_t registers, int64_t noises, int64_t channels, int64_t outputs,
    ):
        self.states = bounded("states", states, 1, LARGEST_COUNT)
        self.registers = bounded("registers", registers, 1, LARGEST_COUNT)
        self.persistent = bounded("persistent", persistent, 0, registers)
        self.parameters = bounded("parameters", parameters, 0, persistent)
        self.noises = bounded("noises", noises, 0, LARGEST_COUNT)
        self.channels = bounded("channels", channels, 0, LARGEST_COUNT)
        self.outputs = bounded("outputs", outputs, 0, LARGEST_COUNT)
        sections = list(sections)
        cdef int64_t count = bounded("sections", len(sections), SECTION_JUMPS, LARGEST_COUNT), s, i
        self.layout = <section_t*>self.reserve(count, sizeof(section_t))
        self.pieces = <piece_t*>self.reserve(count, sizeof(piece_t))
        cdef piece_t* piece
        copies = []
        digest = hashlib.sha256(b"%d" % persistent)
        for s in range(count):
            piece = &self.pieces[s]
            piece.code = <int32_t*>self.hold("code", sections[s], np.int32, (-1, INSTRUCTION_WORDS))
            piece.count = self.shape[0]
            self.layout[s] = section_t(piece, piece.count > 0, False)
            for i in range(piece.count):
                self.check(piece.code + i * INSTRUCTION_WORDS, s)
            text = (<char*>piece.code)[:piece.count * INSTRUCTION_WORDS * sizeof(int32_t)]
            copies.append(np.frombuffer(text, np.int32).reshape(piece.count, INSTRUCTION_WORDS))
            if s < SECTION_SETUP:
                digest.update(b"%d:" % piece.count + text)
        self.sections = tuple(copies)
        self.digest = digest.hexdigest()

    cdef int64_t bank_size(self, int64_t bank, int64_t section) noexcept:
        if bank == BANK_REGISTERS:
            return self.registers
        if bank == BANK_CLOCK:
            return 2
        if bank == BANK_NOISE:
            return self.noises
        if bank == BANK_STATE:
            return self.states
        if bank == BANK_RESULT:
            return self.outputs if section == SECTION_OUTPUTS else self.states
        if bank == BANK_DELAYED:
            return self.channels
        if bank == BANK_OWN:
            return 3 * self.channels - 2
        return BANK_CHANNELS <= bank < BANK_CHANNELS + 2 * self.channels

    cdef check(self, const int32_t* words, int64_t section):
        cdef int bank, k
        bounded("opcode", words[0], 0, len(OPERATIONS) - 1)
        for k in range(4):
            bank = words[2 * k + 1]
            if not 0 <= words[2 * k + 2] < self.bank_size(bank, section):
                raise ValueError(
                    f"Section {section}: index {words[2 * k + 2]} must lie between 0 and the end "
                    f"of bank {bank}, which has {self.bank_size(bank, section)} registers."
                )
            self.reads_clock |= bank == BANK_CLOCK
            self.observes |= bank == BANK_DELAYED and section == SECTION_OUTPUTS
            self.layout[section].reads_past |= bank >= BANK_CHANNELS
        bank = words[1]
        if bank == BANK_REGISTERS:
            k = self.parameters if section == SECTION_SETUP else self.persistent
            bounded("written register", words[2], k, self.registers - 1)
        elif bank not in (BANK_RESULT, BANK_DELAYED) and (
            bank < BANK_CHANNELS or (bank - BANK_CHANNELS) % 2 == 0
        ):
            raise ValueError(f"Section {section} writes to bank {bank}, which is read-only.")
