# Needs no other file.
#
# What passes between Python and a kernel. No type here depends on the number of lanes.
#
# A kernel asks for its arguments by name, so the two sides agree on no order and no offset. An
# input that is absent or of another kind fails the call, so a misspelt name cannot pass for a
# default: where there is no optional array or kernel, Python says so with None.

from libc.math cimport INFINITY, M_PI, M_SQRT2, NAN, erf, erfc, exp, fabs, isfinite, log, pow, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport abort, free, malloc
from libc.string cimport memcmp, memcpy, memmove, memset, strcmp, strcspn, strlen

ctypedef Py_ssize_t idx

cdef enum:
    MOST_REPLIES = 64
    MOST_ORDER = 8  # of a kinematic model

cdef enum Ending:
    FINE
    INFINITE_DATA  # a value of y
    NOT_FINITE  # an estimate overflowed
    STOPPED  # the caller asked for it
    NO_MEMORY
    MISFIT  # an argument is absent, or has the wrong kind or shape

cdef struct Array:
    # Values by (series, step, item). Strides are in bytes; 0 means that the axis is shared.
    char* data  # NULL for an array that was not given
    idx series, step, item
    idx rows, steps, width
    char kind  # b"d" float64, b"f" float32, b"?" bool

cdef enum ArgumentKind:
    IS_ABSENT, IS_NONE, IS_NUMBER, IS_WORD, IS_ARRAY, IS_KERNEL

cdef struct Argument:
    const char* name
    ArgumentKind kind
    Array array
    double number
    const void* pointer  # a word, or another kernel

cdef struct Arguments:
    Argument* items
    idx count

cdef struct Failure:
    Ending ending
    idx series, step
    const char* argument  # of a MISFIT

cdef struct Reply:
    const char* name
    idx value

cdef struct Call:
    Arguments inputs, outputs
    idx first, end  # the series to do
    int64_t* control  # NULL, or a request to stop and a count of the steps done
    Failure failure
    Reply replies[MOST_REPLIES]
    idx reply_count

ctypedef void (*Kernel)(Call* call) noexcept nogil

cdef enum:  # Cython before 3.3 takes no array's length from an enum that has a name.
    F_ARRAY, H_ARRAY, Q_ARRAY, R_ARRAY, C_ARRAY, D_ARRAY, MODEL_ARRAYS

cdef struct Overrides:
    const double* arrays[MODEL_ARRAYS]  # for one step; NULL leaves the model's own

cdef struct Stepping:
    # A filter of one series that stays set up between steps: see loops/stepping.pxi.
    void* (*open)(Call* call) noexcept nogil
    void (*close)(void* stream) noexcept nogil
    void (*export_state)(void* stream, Call* call) noexcept nogil
    void (*read_mean)(void* stream, double* mean) noexcept nogil
    void (*read_cov)(void* stream, double* cov) noexcept nogil
    Ending (*step)(
        void* stream, idx t, const double* y, const double* inputs, const Overrides* overrides,
        double* mean, bint* flagged
    ) noexcept nogil

cdef Argument ABSENT  # all zeros


cdef const Argument* find(const Arguments* arguments, const char* name) noexcept nogil:
    cdef idx i
    for i in range(arguments.count):
        if arguments.items[i].name[0] == name[0] and strcmp(arguments.items[i].name, name) == 0:
            return &arguments.items[i]
    return &ABSENT


cdef void misfit(Call* call, const char* name) noexcept nogil:
    call.failure.ending, call.failure.argument = MISFIT, name


cdef const Argument* required(Call* call, const char* name, ArgumentKind kind) noexcept nogil:
    cdef const Argument* argument = find(&call.inputs, name)
    if argument.kind != kind:
        misfit(call, name)
        return &ABSENT
    return argument


cdef const Argument* optional(Call* call, const char* name, ArgumentKind kind) noexcept nogil:
    """An input that may be None, and is then all zeros."""
    cdef const Argument* argument = find(&call.inputs, name)
    if argument.kind != kind and argument.kind != IS_NONE:
        misfit(call, name)
        return &ABSENT
    return argument


cdef double number(Call* call, const char* name) noexcept nogil:
    return required(call, name, IS_NUMBER).number


cdef bint is_set(Call* call, const char* name) noexcept nogil:
    """A flag, which must be True or False."""
    cdef double value = number(call, name)
    if value != 0 and value != 1:
        misfit(call, name)
    return value == 1


cdef int which_word(Call* call, const char* name, const char* words) noexcept nogil:
    """The place of this input among `words`, which have single spaces between them."""
    cdef const char* word = <const char*>required(call, name, IS_WORD).pointer
    cdef int place = 0
    cdef size_t length
    while word != NULL and words[0]:
        length = strcspn(words, " ")
        if strlen(word) == length and memcmp(word, words, length) == 0:
            return place
        words += length + (words[length] != 0)
        place += 1
    misfit(call, name)
    return 0


cdef const Array* fitting(
    Call* call, const Arguments* arguments, const char* name, idx width
) noexcept nogil:
    """The array of this name, if any, which must have `width` items and the call's series."""
    cdef const Array* array = &find(arguments, name).array
    if array.data != NULL and (array.width != width or 1 != array.rows < call.end):
        misfit(call, name)
    return array


cdef const Array* optional_input(Call* call, const char* name, idx width) noexcept nogil:
    optional(call, name, IS_ARRAY)
    return fitting(call, &call.inputs, name, width)


cdef const Array* input_array(Call* call, const char* name, idx width) noexcept nogil:
    required(call, name, IS_ARRAY)
    return fitting(call, &call.inputs, name, width)


cdef const Array* output_array(Call* call, const char* name, idx width) noexcept nogil:
    """Python gives only those that it wants filled."""
    return fitting(call, &call.outputs, name, width)


cdef const double* table(Call* call, const char* name, idx size) noexcept nogil:
    """Contiguous doubles that serve all series and steps: those of the first."""
    cdef const Array* array = input_array(call, name, size)
    if array.kind != b"d" or array.item != sizeof(double) or not array.rows * array.steps:
        misfit(call, name)
    return <const double*>array.data


cdef inline bint given(const Array* array) noexcept nogil:
    return array.data != NULL


cdef void reply(Call* call, const char* name, idx value) noexcept nogil:
    call.replies[call.reply_count] = Reply(name, value)
    call.reply_count += 1
