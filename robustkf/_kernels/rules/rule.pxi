# Needs api/call.pxi, api/export.pxi, dynamics/affine.pxi, gaussian/algebra.pxi,
# gaussian/belief.pxi, simd/arena.pxi, simd/lanes.pxi, simd/tiles.pxi.
#
# What a rule is: the compiled half of a method.
#
# A rule sees one Step at a time: an affine model, the predicted belief and the values. It keeps
# its parameters, and pointers to its own state and scratch, in a struct of its own, which its
# functions get as `memory`. There is one for each vector of series.

cdef enum:
    MOST_PARTS = 48  # of a state
    MOST_TRACES = 8
    RULE_DOUBLES = 160  # room for a rule's struct

cdef enum Measure:  # what `limit` bounds, for a rule that only shortens K e
    NOTHING, CORRECTION, INNOVATION  # none, |K e| or sqrt(e' S^-1 e)

cdef struct Traits:
    Measure measure
    bint own_direction  # the correction is no multiple of K e, so the smoother needs J
    bint partial  # it makes a share of the correction of both x and P: see loops/partial.pxi
    bint by_sensor  # sensors are judged one by one, not as a vector
    idx own_gains  # the size of Gains.own
    idx timed_steps  # the rule's parameters change from step to step for this long

cdef struct Part:
    # A named piece of the state, which Python can read and write.
    const char* name
    vec* values
    idx size

cdef struct Setup:
    # What a rule lays itself out with. That happens twice: the first time only measures.
    Call* call
    idx n, m
    bint correlated
    Arena* scratch
    Arena state
    Traits traits
    Part parts[MOST_PARTS]
    Part traces[MOST_TRACES]
    idx part_count, trace_count
    const bint* marked  # if not NULL: the traces in `rare` are 0 unless this is true
    int rare  # a bit for each trace
    vec* scale  # a factor that results put on the rule's covariances; or NULL

cdef struct Step:
    const Affine* model
    Belief belief
    const vec* y  # less the offset d; NaN where missing
    idx readings_at  # the values with any offset that depends on the state are at y + readings_at
    idx time  # steps since the series began
    bint overridden  # a stream has replaced matrices that the rule was calibrated for
    Rows rows
    Gains gains
    vec* innovation  # e
    vec* residual  # each sensor's innovation given the earlier ones
    vec* correction  # K e
    vec* loglik  # add this step's term; NULL if it is not wanted
    const vec* scale  # see Setup
    Scratch* scratch
    const Curved* curved  # NULL unless the model is only a tangent
    void* landing  # the memory of those functions

cdef struct Curved:
    # What a rule that lets the state jump may ask of a nonlinear model: see dynamics/landing.pxi.
    mask (*is_astray)(Step* step, Belief belief) noexcept nogil
    void (*land)(Step* step, mask lanes, const vec* states, Belief origin, Belief to) noexcept nogil
    mask (*retry)(Step* step, mask lanes, Belief predicted) noexcept nogil
    mask (*follow)(Step* step, mask lanes, Belief belief) noexcept nogil

cdef struct Verdict:
    vec weight  # the share of the classical correction that was applied
    mask outlier

ctypedef void (*LayOut)(void* memory, Setup* setup) noexcept nogil
ctypedef void (*Hook)(void* memory, Step* step) noexcept nogil
ctypedef Verdict (*CorrectMean)(void* memory, Step* step, bint taped) noexcept nogil
ctypedef Verdict (*Correct)(void* memory, Step* step) noexcept nogil
ctypedef void (*Moved)(void* memory, Step* step, mask lanes) noexcept nogil
ctypedef bint (*IsBusy)(void* memory) noexcept nogil
ctypedef mask (*Accompany)(void* memory, Step* step, mask held, bint predicts) noexcept nogil

cdef struct Rule:
    # All but lay_out may be NULL.
    LayOut lay_out  # read the parameters, and take state and scratch
    Hook start  # set the state for new series

    # A rule that keeps the classical covariance. The first two are the covariance's half of the
    # step: they must not look at y, since they are recorded on the tape and replayed.
    Hook before_gains  # sees the predicted covariance
    Hook set_limit  # sees the gains and the corrected covariance, and sets gains.limit
    # NULL shortens K e until its Measure, or with one sensor |e|, is within gains.limit. If
    # `taped`, the gains are one double for all lanes, and must be read with `at`.
    CorrectMean correct_mean

    # A rule whose covariance depends on the data does the whole correction. For the smoother,
    # it leaves gains and residual as `condition` and `whiten` would, or sets own_direction.
    Correct correct
    void* time_loop  # the rule's own copy of loops/advance.pxi, with all of it inlined
    Moved moved  # an escort has replaced the mean in these lanes

    # An escort, which follows each correction by another rule and may replace its mean.
    IsBusy is_busy
    Accompany accompany


cdef vec* state_part(Setup* setup, const char* name, idx size) noexcept nogil:
    """Memory that lasts from step to step, and is stored in checkpoints under this name."""
    cdef vec* values = take(&setup.state, size)
    setup.parts[setup.part_count] = Part(name, values, size)
    setup.part_count += 1
    return values


cdef vec* traced(Setup* setup, const char* name, vec* values, idx size) noexcept nogil:
    """Offer these values, as they stand after each step, as the result's field of this name."""
    setup.traces[setup.trace_count] = Part(name, values, size)
    setup.trace_count += 1
    return values


cdef void traced_rarely(Setup* setup, const char* name, vec* values, idx size) noexcept nogil:
    """The same for values that are 0 unless `setup.marked` says otherwise."""
    setup.rare |= 1 << setup.trace_count
    traced(setup, name, values, size)


cdef inline Verdict verdict_of(vec weight, mask outlier) noexcept nogil:
    cdef Verdict verdict
    verdict.weight, verdict.outlier = weight, outlier
    return verdict


cdef inline Verdict shrink(vec limit, vec square) noexcept nogil:
    """The factor that clips a vector of squared length `square` to `limit`."""
    cdef Verdict verdict = verdict_of(splat(1), less(limit * limit, square))
    if LANES > 1 or any_lane(verdict.outlier):
        verdict.weight = where(verdict.outlier, limit * inverse_root(square), verdict.weight)
    return verdict


cdef inline vec quantile_for(const double* quantiles, vec rank, idx m) noexcept nogil:
    """The z beyond which a value with this many degrees of freedom is an outlier."""
    cdef idx j
    cdef vec z = splat(INFINITY)
    for j in range(1, m + 1):
        z = where(equal(rank, splat(j)), splat(quantiles[j]), z)
    return z


cdef Rule* new_rule(str name, size_t size, LayOut lay_out) except NULL:
    """Export a rule whose struct has this size. The caller then sets its other functions."""
    cdef Rule* rule = <Rule*>malloc(sizeof(Rule))
    if rule == NULL or size > RULE_DOUBLES * sizeof(double):
        raise MemoryError(f"There is no room for the rule {name}.")
    memset(rule, 0, sizeof(Rule))
    rule.lay_out = lay_out
    export(name, rule)
    return rule
