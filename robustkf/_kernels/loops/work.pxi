# Needs common.pxi.
#
# What a run works with, by role: the problem, the fields to fill, the route that these allow,
# one vector of series, and the smoother's memory.

cdef enum:
    TILE = 32  # steps moved between the arrays and the lanes at a time
    GROUPS = 2  # vectors of series stepped in turn, so that one's latency hides the other's
    MOST_FIELDS = 16 + MOST_TRACES
    LINEARIZED_DOUBLES = 192  # room for the struct of dynamics/linearized.pxi

cdef struct Problem:
    idx n, m, steps
    idx origin  # steps taken before this run
    const Array* origins  # if given, each series' own. They are then filtered one at a time.
    bint predict_first  # whether the first step of all begins with a prediction
    bint tolerant  # a series that overflows gets NaN and does not end the run
    double largest  # data are scaled down to this size, so that their squares stay finite
    Tables tables
    const Linearizer* linearizer  # NULL for a linear model
    const Rule* rule
    const Rule* adapter  # learns R before each correction; or NULL
    const Rule* escort  # or NULL
    Traits traits  # the rule's
    const Array* prior_mean
    const Array* prior_wide
    const Array* prior_cov
    const Array* prior_factor

cdef struct Field:
    # An array by (series, step, item), and the tile through which its values pass.
    const Array* array  # NULL if it was not given
    vec* tile
    idx width
    idx span  # steps that the tile holds: TILE, or 1 for a large matrix
    bint estimate  # a smoother fills it on its way back
    const vec* source  # of a rule's trace

cdef struct Inputs:
    Field y, offset
    Field extra  # more variance for each value; infinite to leave it out
    Field cuts  # the states that start afresh at each step

cdef struct Outputs:
    Field mean, cov, signal, signal_var, weight, outlier, cross_cov
    Field predicted_mean, predicted_cov, predicted_signal, innovation_cov, gain, distance, freedom
    Field noise  # a nonlinear model's: the diagonal of R
    Field traces[MOST_TRACES]
    Field rare[MOST_TRACES]  # traces whose arrays hold zeros, and are written only when `marked`
    Field* kept[MOST_FIELDS]
    idx trace_count, rare_count, kept_count
    const bint* marked
    const Array* loglik  # These have one row a series.
    const Array* transition_score
    const Array* observation_score
    const Array* prior_score  # only together with those

cdef enum Path:  # the loops that take a group through a tile
    GENERAL, TAPED
    SINGLE, LEAN  # see single.pxi

cdef struct Route:
    # What each step has to do, decided once.
    bint reports_prediction
    bint before, after  # there is more than the recursion to do before, or after, a correction
    bint observes  # the signal is a nonlinear model's function of the estimate
    bint escorted  # the escort has work in this tile
    bint bare  # a constant model, and no more to do than to report each step's outcome
    bint means_only  # of a constant model, and a rule that only shortens K e
    bint single  # tiles may take the loops of single.pxi
    bint direct  # on the tape with one lane: e = y - (H F) x, which need not wait for F x
    bint whitens  # on the tape, e' S^-1 e or the residuals are needed
    idx stride  # steps between checks: TILE, or 1 to find where a failure began

cdef struct Tape:
    # See tape.pxi.
    Array records, beliefs
    bint settled  # the last record holds for ever
    bint gaps  # it was recorded with missing values

cdef struct Smoothing:
    bint wanted
    idx lag  # negative for none
    bint estimates  # states are wanted, not only scores
    bint spreads  # N is needed, for covariances or scores
    bint linked  # every step needs J
    bint augmented  # steps with a factor take augmented.pxi; else the linked step
    double farthest  # see `carry_back` in linked.pxi; or 0
    bint judged  # only the signal and its variance are wanted, for Mixture's verdicts
    bint lean  # tiles may keep no covariances: see single.pxi
    bint beliefs  # the history holds them
    idx record_size  # of a step of the history
    idx segment  # steps whose history is kept at a time
    idx recorded_from  # the step that the history starts with

cdef struct History:
    # What the filter leaves for the smoother.
    vec* trail  # each step's mean and weighted innovations
    vec* records  # off the tape, each step's gains and perhaps its belief
    char* paths  # by tile
    Journal journal
    vec* checkpoints  # the state at the start of each segment...
    char* checkpoint_taped  # ...and the group's on_tape and matches_tape there

cdef struct Backward:
    # The smoother's state: see smoother.pxi.
    vec* r
    vec* N
    vec* mean
    vec* filtered  # the filter's mean at the same step
    vec* cov
    vec* infinite  # the part of the covariance that no observation has made finite...
    vec* unbounded  # ...and the lanes that have one
    vec* Q_score  # sums of r r' - N and u^2 - D: twice the gradient of the log-likelihood
    vec* R_score
    bint unlinked  # the next step was lean, and has left no mean and covariance
    vec* lost  # the lanes where P - P N P kept less than half its digits at that step

cdef struct Unknowns:
    # The smoother's state for the n columns of a factor, and one more: see augmented.pxi.
    vec* mean
    vec* T  # by rows
    vec* M  # by columns
    vec* V
    vec* infinite  # flags the z that no value has determined...
    bint unresolved  # ...of which there may be some
    bint active  # they are those of the step after this one
    bint wants_cov
    idx count  # later values have said nothing of those from this one on
    idx place  # in the journal

cdef struct Link:
    # The scratch of the smoother's steps.
    Belief given_next  # the state given the next one
    Gains gains  # on the next state, as n sensors: K is J'
    vec* J
    vec* finite  # n by n, twice: a covariance split in two
    vec* unbounded
    vec* mean  # The linked step's result.
    vec* cov
    vec* infinite
    vec* infinite_states
    vec* sensor_gains  # m by n: see keep_unexplained
    vec* unexplained  # n: see carry_back
    vec* vector  # n, twice
    vec* other_vector
    vec* square  # n by n
    vec* columns  # for unfactor.pxi, twice
    vec* joint

cdef struct Reporting:
    # The scratch of reports.pxi.
    Belief belief
    Gains gains
    vec* finite
    vec* infinite
    vec* innovation
    vec* residual
    vec* correction

cdef struct StoredPart:
    Part part
    const Array* source
    const Array* target

cdef struct Group:
    # One vector of series.
    Step step
    Dynamics* dynamics
    bint on_tape
    bint matches_tape  # it has had the tape's gaps since it was last on it
    bint has_cuts  # in the present tile
    Path path  # of the present tile
    vec* state  # all that lasts from step to step; it starts with the belief
    vec* cut_sizes  # in `state`, for `cut` in forward.pxi; NULL if it makes states diffuse
    vec loglik
    vec fault  # 0, or NaN once a nonlinear model's functions have had no value
    Inputs inputs
    Outputs outputs
    History history
    Backward backward
    Unknowns unknowns
    StoredPart parts[MOST_PARTS]
    idx part_count
    double rule[RULE_DOUBLES]
    double adapter[RULE_DOUBLES]
    double escort[RULE_DOUBLES]
    double linearized[LINEARIZED_DOUBLES]

ctypedef void (*TimeLoop)(
    Work* work, Group** groups, idx count, idx t, idx steps, bint taped
) noexcept nogil
ctypedef void (*StepHook)(Work* work, Group* group, idx s, idx t) noexcept nogil

cdef struct Linearizer:
    # What the engine asks of a nonlinear model: see dynamics/linearized.pxi.
    void (*lay_out)(Work* work, Group* group) noexcept nogil
    void (*start)(Work* work, Group* group) noexcept nogil
    void (*use_inputs)(Work* work, Group* group, const double* inputs, idx t) noexcept nogil
    void (*transition)(Work* work, Group* group, Belief belief, idx t) noexcept nogil
    StepHook observation
    void (*recall)(Work* work, Group* group, idx t) noexcept nogil
    void (*observe)(Work* work, Group* group, const vec* x, idx t) noexcept nogil

cdef struct Work:
    # One thread's share of a run.
    Call* call
    Problem problem
    Route route
    Tape tape
    Smoothing smoothing
    Group groups[GROUPS]
    Dynamics dynamics[GROUPS]  # The groups share the first unless the series differ.
    idx group_count, state_size, gains_size
    Arena arena
    Scratch scratch
    Link link
    Reporting reporting
    # The time loops are units of their own, and call back into the engine for what is rare.
    TimeLoop time_loop
    StepHook load_model, before_correction, report_variances


cdef inline bint predicts(const Work* work, idx t) noexcept nogil:
    return t or work.problem.origin or work.problem.predict_first


cdef inline bint starts_tile(const Work* work, idx t) noexcept nogil:
    """Other than the first. Where a run is resumed, that is not where its own tiles begin."""
    return work.problem.origin + t > 0 and (work.problem.origin + t) % TILE == 0


cdef inline bint kept(const Field* field) noexcept nogil:
    return field.array != NULL


cdef inline vec* cell(const Field* field, idx s) noexcept nogil:
    """Where step s of the tile goes."""
    return field.tile + (s & (field.span - 1)) * field.width


cdef inline const vec* record_at(const Work* work, idx t) noexcept nogil:
    """The tape's gains for step t."""
    cdef const Array* records = &work.tape.records
    return <const vec*>address(records, 0, min(work.problem.origin + t, records.steps - 1))


cdef inline vec* trail_at(const Work* work, const Group* group, idx t, Shape shape) noexcept nogil:
    """Step t's filtered mean, followed by each sensor's weight times residual over variance."""
    return group.history.trail + (t - work.smoothing.recorded_from) * (shape.n + shape.m)


cdef inline vec* history_at(const Work* work, const Group* group, idx t) noexcept nogil:
    """Step t's gains, followed by its belief."""
    return group.history.records + (t - work.smoothing.recorded_from) * work.smoothing.record_size


cdef inline void put_scale(const Group* group, vec* variances, idx count) noexcept nogil:
    cdef idx i
    if group.step.scale != NULL:
        for i in range(count):
            variances[i] *= group.step.scale[0]


cdef inline void report_state(
    Work* work, Group* group, const vec* x, const vec* P, idx s, Shape shape
) noexcept nogil:
    """The signal; and, if P is not NULL, the variances of a small finite covariance."""
    cdef idx j
    cdef vec local[SMALL]
    cdef Outputs* out = &group.outputs
    cdef const Matrix* H = &group.dynamics.model.H
    if kept(&out.signal):
        product(H, shape.m, x, out.signal.tile + s * shape.m, shape)
        if not shape.taped and group.dynamics.d != NULL:
            for j in range(shape.m):
                out.signal.tile[s * shape.m + j] += group.dynamics.d[j]
    if P == NULL:
        return
    if kept(&out.signal_var):
        for j in range(shape.m):
            out.signal_var.tile[s * shape.m + j] = variance_along(
                P, row_of(H, j, shape), local, shape
            )
        put_scale(group, cell(&out.signal_var, s), shape.m)
    if kept(&out.cov):
        copy(cell(&out.cov, s), P, shape.n * shape.n)
        put_scale(group, cell(&out.cov, s), shape.n * shape.n)
