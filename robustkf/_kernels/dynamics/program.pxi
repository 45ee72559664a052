# Needs common.pxi, simd/elementary.pxi.
#
# The interpreter of a nonlinear model's program, which _model/nonlinear/program.py writes.
#
# An instruction applies one operation to registers, each a vector of series. Every operation,
# register and row that the tables name is checked here, so no program can reach outside them.

from libc.stdio cimport snprintf

cdef enum:
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATIVE, INVERSE, SQRT, HYPOT, SIN, COS, ARCTAN2, EXP
    LOG, ABSOLUTE, SIGN, FLOOR, MINIMUM, MAXIMUM, LESS, LESS_EQUAL, EQUAL, WHERE, REMAINDER, POWER
    FROM_LIBRARY  # This and all later ones take one number at a time.
    MOST_OPERATIONS = 48

cdef const char* OPERATION_NAMES[MOST_OPERATIONS]
cdef Unary LIBRARY[MOST_OPERATIONS]
cdef int operation_count = FROM_LIBRARY


cdef void from_library(const char* name, Unary function) noexcept:
    global operation_count
    OPERATION_NAMES[operation_count], LIBRARY[operation_count] = name, function
    operation_count += 1


OPERATION_NAMES[ADD], OPERATION_NAMES[SUBTRACT] = "add", "subtract"
OPERATION_NAMES[MULTIPLY], OPERATION_NAMES[DIVIDE] = "multiply", "divide"
OPERATION_NAMES[NEGATIVE], OPERATION_NAMES[INVERSE] = "negative", "inverse"
OPERATION_NAMES[SQRT], OPERATION_NAMES[HYPOT] = "sqrt", "hypot"
OPERATION_NAMES[SIN], OPERATION_NAMES[COS] = "sin", "cos"
OPERATION_NAMES[ARCTAN2], OPERATION_NAMES[POWER] = "arctan2", "power"
OPERATION_NAMES[EXP], OPERATION_NAMES[LOG] = "exp", "log"
OPERATION_NAMES[ABSOLUTE], OPERATION_NAMES[SIGN] = "absolute", "sign"
OPERATION_NAMES[FLOOR], OPERATION_NAMES[REMAINDER] = "floor", "remainder"
OPERATION_NAMES[MINIMUM], OPERATION_NAMES[MAXIMUM] = "minimum", "maximum"
OPERATION_NAMES[LESS], OPERATION_NAMES[LESS_EQUAL] = "less", "less_equal"
OPERATION_NAMES[EQUAL], OPERATION_NAMES[WHERE] = "equal", "where"
OPERATION_NAMES[COPY] = "copy"
from_library("rint", scalar.rint)
from_library("expm1", scalar.expm1)
from_library("log1p", scalar.log1p)
from_library("sinh", scalar.sinh)
from_library("cosh", scalar.cosh)
from_library("tanh", scalar.tanh)
from_library("arcsin", scalar.asin)
from_library("arccos", scalar.acos)
from_library("arcsinh", scalar.asinh)
from_library("arccosh", scalar.acosh)
from_library("arctanh", scalar.atanh)
from_library("cbrt", scalar.cbrt)
from_library("erf", scalar.erf)
from_library("erfc", scalar.erfc)

cdef struct Instruction:
    int operation, to, a, b, c

cdef struct Routine:
    Instruction* code
    idx count

cdef struct Indices:
    idx* items
    idx count

cdef struct Function:
    # The transition or the observation, with its noise.
    idx size
    Routine values  # of the curved rows
    Routine slopes  # after `values`: all slopes, and the offsets of the other rows
    Routine noises  # after `values`
    Indices rows, states  # the rows that are not linear, and the states in which they are not
    const double* periods  # by row: after which its values repeat, or 0
    bint traced_noise
    bint correlated  # and it has entries off its diagonal
    const Array* cov  # the noise's covariance; or, if that is traced, the factor on it
    vec* value  # These are registers.
    vec* slope
    vec* offset
    vec* noise
    vec* scale

cdef struct Machine:
    idx n, register_count
    vec* registers
    vec* state  # These three are registers.
    vec* inputs
    vec* parameters
    const Array* input_table
    const Array* parameter_table
    Routine by_step  # all that does not depend on the state
    Function transition, observation
    Rows rows
    idx step  # whose inputs are loaded, or -1
    bint steady  # all steps have the same inputs and covariances
    bint overwritten  # some results of `by_step` have been changed
    int operations[MOST_OPERATIONS + 1]  # by the program's own number; -1 for none


cdef void execute(vec* r, Routine routine) noexcept nogil:
    cdef const Instruction* i = routine.code
    cdef const Instruction* end = i + routine.count
    cdef vec a, result
    while i != end:
        a = r[i.a]
        if i.operation == COPY:
            result = a
        elif i.operation == ADD:
            result = a + r[i.b]
        elif i.operation == SUBTRACT:
            result = a - r[i.b]
        elif i.operation == MULTIPLY:
            result = a * r[i.b]
        elif i.operation == DIVIDE:
            result = a / r[i.b]
        elif i.operation == NEGATIVE:
            result = -a
        elif i.operation == INVERSE:
            result = only(~equal(a, splat(0)), splat(1) / a)
        elif i.operation == SQRT:
            result = vsqrt(a)
        elif i.operation == HYPOT:
            result = exact_hypot(a, r[i.b])
        elif i.operation == SIN:
            result = exact_sin(a)
        elif i.operation == COS:
            result = exact_cos(a)
        elif i.operation == ARCTAN2:
            result = exact_atan2(a, r[i.b])
        elif i.operation == EXP:
            result = exact_exp(a)
        elif i.operation == LOG:
            result = exact_log(a)
        elif i.operation == ABSOLUTE:
            result = vabs(a)
        elif i.operation == SIGN:
            result = where(present(a), flag(positive(a)) - flag(positive(-a)), a)
        elif i.operation == FLOOR:
            result = exact_floor(a)
        elif i.operation == MINIMUM:
            result = where(present(a), vmin(a, r[i.b]), a)
        elif i.operation == MAXIMUM:
            result = where(present(a), vmax(a, r[i.b]), a)
        elif i.operation == LESS:
            result = flag(less(a, r[i.b]))
        elif i.operation == LESS_EQUAL:
            result = flag(at_most(a, r[i.b]))
        elif i.operation == EQUAL:
            result = flag(equal(a, r[i.b]))
        elif i.operation == WHERE:
            result = where(equal(a, splat(0)), r[i.c], r[i.b])
        elif i.operation == REMAINDER:
            result = pairs_by_lane(~no_lane(), floored_remainder, a, r[i.b], a)
        elif i.operation == POWER:
            result = pairs_by_lane(~no_lane(), scalar.pow, a, r[i.b], a)
        else:
            result = by_lane(~no_lane(), LIBRARY[i.operation], a, a)
        r[i.to] = result
        i += 1


cdef const char* joined(Call* call, const char* first, const char* second) noexcept nogil:
    """The call's own copy of the name "first.second"; or one that it does not have."""
    cdef char name[64]
    snprintf(name, sizeof(name), "%s.%s", first, second)
    cdef const Argument* argument = find(&call.inputs, name)
    if argument == &ABSENT:
        return "program"
    return argument.name


cdef idx index_below(Call* call, double value, idx end) noexcept nogil:
    if 0 <= value < end:
        return <idx>value
    misfit(call, "program")
    return 0


cdef const double* listed(Call* call, const char* name, idx* count) noexcept nogil:
    """A table of any length. It is empty once anything is amiss."""
    count[0] = find(&call.inputs, name).array.width
    cdef const double* values = table(call, name, count[0])
    if call.failure.ending != FINE:
        count[0] = 0
    return values


cdef void read_routine(
    Routine* routine, const Machine* machine, Call* call, Arena* arena, const char* name
) noexcept nogil:
    cdef idx i, j, count
    cdef const double* numbers = listed(call, name, &count)
    cdef int fields[5]
    routine.count = count // 5
    routine.code = <Instruction*>take(arena, routine.count * sizeof(Instruction) // sizeof(vec) + 1)
    for i in range(routine.count):
        fields[0] = machine.operations[index_below(call, numbers[5 * i], MOST_OPERATIONS + 1)]
        if fields[0] < 0:
            misfit(call, "program")
        for j in range(1, 5):
            fields[j] = <int>index_below(call, numbers[5 * i + j], machine.register_count)
        if routine.code != NULL:
            routine.code[i] = Instruction(fields[0], fields[1], fields[2], fields[3], fields[4])


cdef void read_indices(
    Indices* indices, Call* call, Arena* arena, const char* name, idx end
) noexcept nogil:
    cdef idx i, item
    cdef const double* numbers = listed(call, name, &indices.count)
    indices.items = <idx*>take(arena, indices.count * sizeof(idx) // sizeof(vec) + 1)
    for i in range(indices.count):
        item = index_below(call, numbers[i], end)
        if indices.items != NULL:
            indices.items[i] = item


cdef vec* registers_at(
    const Machine* machine, Call* call, const char* name, idx size
) noexcept nogil:
    cdef idx first = index_below(call, number(call, name), machine.register_count - size + 1)
    return machine.registers + first if machine.registers != NULL else NULL


cdef void read_function(
    Function* g, const Machine* machine, Call* call, Arena* arena, const char* side,
    const char* cov, idx size
) noexcept nogil:
    g.size, g.periods = size, table(call, joined(call, side, "periods"), size)
    read_routine(&g.values, machine, call, arena, joined(call, side, "values"))
    read_routine(&g.slopes, machine, call, arena, joined(call, side, "slopes"))
    read_routine(&g.noises, machine, call, arena, joined(call, side, "noises"))
    read_indices(&g.rows, call, arena, joined(call, side, "rows"), size)
    read_indices(&g.states, call, arena, joined(call, side, "states"), machine.n)
    g.traced_noise = number(call, joined(call, side, "traced_noise")) != 0
    g.correlated = number(call, joined(call, side, "correlated")) != 0
    g.cov = input_array(call, cov, size * size)
    if g.traced_noise:
        g.cov = input_array(call, joined(call, side, "scale"), 1)
    g.value = registers_at(machine, call, joined(call, side, "value_at"), size)
    g.slope = registers_at(machine, call, joined(call, side, "slope_at"), size * machine.n)
    g.offset = registers_at(machine, call, joined(call, side, "offset_at"), size)
    g.noise = registers_at(machine, call, joined(call, side, "noise_at"), size * size)
    g.scale = registers_at(machine, call, joined(call, side, "scale_at"), 1)


cdef void lay_out_machine(Machine* machine, Call* call, Arena* arena, idx n, idx m) noexcept nogil:
    cdef idx i, count, place, k, p
    cdef const char* name
    machine.n, machine.register_count = n, index_below(call, number(call, "registers"), 1 << 30)
    machine.registers = take(arena, machine.register_count)
    for i in range(MOST_OPERATIONS + 1):
        machine.operations[i] = -1
    for i in range(operation_count):
        name = joined(call, "operation", OPERATION_NAMES[i])  # absent unless the program uses it
        place = index_below(call, find(&call.inputs, name).number, MOST_OPERATIONS + 1)
        machine.operations[place] = <int>i if place else -1
    k = index_below(call, number(call, "n_inputs"), 1 << 30)
    p = index_below(call, number(call, "n_parameters"), 1 << 30)
    machine.state = registers_at(machine, call, "state_at", n)
    machine.inputs = registers_at(machine, call, "inputs_at", k)
    machine.parameters = registers_at(machine, call, "parameters_at", p)
    machine.input_table = input_array(call, "inputs", k)
    machine.parameter_table = input_array(call, "parameters", p)
    read_routine(&machine.by_step, machine, call, arena, "by_step")
    read_function(&machine.transition, machine, call, arena, "transition", "transition_cov", n)
    read_function(&machine.observation, machine, call, arena, "observation", "observation_cov", m)

    cdef const double* constants = listed(call, "constants", &count)
    if machine.registers != NULL:
        fill(machine.registers, machine.register_count, 0)
    for i in range(count // 2):
        place = index_below(call, constants[2 * i], machine.register_count)
        if machine.registers != NULL:
            machine.registers[place] = splat(constants[2 * i + 1])


cdef inline void load_row(
    vec* to, const Array* array, Rows rows, idx t, bint everything
) noexcept nogil:
    if array.width and array.steps and (everything or array.step):
        load_tile(to, array, rows, t, 1)


cdef void load_arrays(Machine* machine, idx t, bint everything) noexcept nogil:
    cdef Function* f = &machine.transition
    cdef Function* h = &machine.observation
    load_row(machine.inputs, machine.input_table, machine.rows, t, everything)
    load_row(f.scale if f.traced_noise else f.noise, f.cov, machine.rows, t, everything)
    load_row(h.scale if h.traced_noise else h.noise, h.cov, machine.rows, t, everything)


cdef void start_machine(Machine* machine, Rows rows) noexcept nogil:
    machine.rows, machine.step, machine.overwritten = rows, -1, True
    machine.steady = not (
        machine.input_table.step or machine.transition.cov.step or machine.observation.cov.step
    )
    load_row(machine.parameters, machine.parameter_table, rows, 0, True)
    load_arrays(machine, 0, True)


cdef inline void enter_step(Machine* machine, idx t) noexcept nogil:
    if machine.step != t and not machine.steady:
        machine.overwritten = True
        load_arrays(machine, t, False)
    machine.step = t
    if machine.overwritten:
        machine.overwritten = False
        execute(machine.registers, machine.by_step)


cdef inline void evaluate(Machine* machine, const Function* g, const vec* x) noexcept nogil:
    """The values and slopes at x. The offsets of the curved rows are left to `set_offsets`."""
    if g.rows.count:
        copy(machine.state, x, machine.n)
        execute(machine.registers, g.values)
    if g.slopes.count:
        execute(machine.registers, g.slopes)


cdef inline void evaluate_noise(Machine* machine, const Function* g, const vec* x) noexcept nogil:
    """After `evaluate` at the same x."""
    if g.noises.count:
        copy(machine.state, x, machine.n)
        execute(machine.registers, g.noises)


cdef inline void set_offsets(const Function* g, const Matrix* slopes, const vec* x) noexcept nogil:
    """offset <- value - slope x, for the curved rows."""
    cdef idx k, i
    for k in range(g.rows.count):
        i = g.rows.items[k]
        g.offset[i] = g.value[i] - row_dot(row_of(slopes, i, any_shape(slopes.columns, 0)), x)
