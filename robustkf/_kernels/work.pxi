# What a run works with: its settings, its arrays, and one thread's memory.

cdef enum:
    TILE = 32  # steps moved between the arrays and the lanes at a time
    GROUPS = 2  # vectors of series stepped in turn, so that one's latency hides the other's

cdef enum:  # rules, in the order of RULES
    KALMAN, RLS, HUBER, INFLATED, GENERALIZED, RLS_INNOVATION, RIC
    GATE, WEIGHTED, STUDENT, MIXTURE

RULES = (
    "Kalman", "RLS", "Huber", "InflatedNormal", "GeneralizedError", "RLS innovation", "RIC",
    "Gate", "WeightedLikelihood", "StudentT", "Mixture",
)

cdef enum:  # arrays, in the order of SLOTS
    # moved a tile at a time: in, then out
    DATA, OBSERVATION_OFFSET, EXTRA, CUTS
    MEAN, SIGNAL, WEIGHT, OUTLIER, PREDICTED_MEAN, PREDICTED_SIGNAL, COV, SIGNAL_VAR
    PREDICTED_COV, INNOVATION_COV, GAIN, DISTANCE, FREEDOM, BOUND, NOISE, TRUST, RESTART
    RESTARTED, CROSS_COV
    # read a step at a time
    TRANSITION, TRANSITION_COV, TRANSITION_OFFSET, OBSERVATION, OBSERVATION_COV
    SCALE, LOSS, MULTIPLIER, METRIC
    # one row a series
    PRIOR_MEAN, PRIOR_COV, STATE, FINAL_STATE, LOGLIK, TRANSITION_SCORE, OBSERVATION_SCORE
    # contiguous tables
    TRANSITION_PATTERN, OBSERVATION_PATTERN, QUANTILES, POLYNOMIAL, SHIFTS, DRIFTS, IMPULSE
    TAPE, TAPE_BELIEFS
    SLOT_COUNT

SLOTS = {name: slot for slot, name in enumerate("""
    data observation_offset extra cuts
    mean signal weight outlier predicted_mean predicted_signal cov signal_var
    predicted_cov innovation_cov gain distance freedom bound observation_var trust restart
    restarted cross_cov
    transition transition_cov transition_offset observation observation_cov
    scale loss multiplier metric
    prior_mean prior_cov state final_state loglik transition_score observation_score
    transition_pattern observation_pattern quantiles polynomial shifts drifts impulse
    tape tape_beliefs
""".split())}

cdef enum:  # how a run ended
    FINE, INFINITE_DATA, NOT_FINITE, STOPPED

cdef struct Settings:
    idx n, m
    int rule
    int variant  # RIC: 0 joint, 1 observation, 2 state
    double constant  # the rule's own number: alpha, dof, threshold or patience
    double largest  # data are scaled down to this size, so that their squares stay finite
    bint correlated  # some R is not diagonal
    bint given_bound  # SCALE holds the bounds themselves
    idx period  # Mixture: steps in the season that IMPULSE belongs to, or 0
    int estimator  # of the observation variance; 0 for none
    idx warmup, window, every, bank
    double rate
    idx origin  # steps taken before this run
    idx clipping_origin  # the step that SCALE and MULTIPLIER start at
    bint predict_first  # whether the first step of all begins with a prediction
    bint tolerant  # a series that overflows gets NaN and does not end the run
    bint smoothing
    idx lag  # negative for none
    bint tape_settled  # its last record holds for ever
    bint tape_gaps  # it was recorded with missing values

cdef struct Failure:
    int kind
    idx series, step

cdef struct System:
    # The model at one step.
    Matrix F, Ft, H  # Ft = F', when smoothing
    vec* Q
    vec* R
    vec* HF  # for one lane and fixed sizes
    idx step  # the one that is loaded

cdef struct Gains:
    # What a correction needs of the covariance. Sensors are taken one at a time: sensor j
    # reads h[j] x, has innovation variance 1 / w[j] given the earlier ones, and gain k[j].
    vec* head  # indexed by the enum below
    vec* w  # 0 if missing, diffuse or already known exactly
    vec* seen
    vec* K  # the joint gain, transposed
    vec* k
    vec* h  # only with correlated noise: H's rows after elimination...
    vec* L  # ...by these multipliers
    vec* G  # only for RLS_INNOVATION, transposed

cdef enum:
    LIMIT  # where clipping starts, in the terms that the rule tests
    CLIP_BOUND  # the same as b
    LOG_DENSITY  # of a zero innovation
    RANK  # of the innovation's finite covariance
    DIFFUSE  # sensors that met an infinite variance
    LINKED  # on a smoother's tape: the record ends with J, not P
    HEAD

cdef struct Group:
    # One vector of series.
    idx first, count
    bint on_tape
    System* system
    vec* c
    vec* state  # all that lasts from step to step; it starts with a belief
    vec* gains
    vec* clipping  # this step's scale, loss, multiplier and metric
    idx clipping_step
    vec loglik
    vec* tile[TRANSITION]
    vec* trail  # smoothing: each step's mean and weighted innovations...
    vec* history  # ...and, off the tape, its gains and belief
    vec* checkpoints
    vec* backward
    char* taped  # by tile

cdef struct Work:
    Settings s
    const Array* a
    idx steps
    idx stride  # steps between checks: TILE, or 1 to find where a failure began
    int64_t* control
    Failure failure
    Arena arena
    Group group[GROUPS]
    System system[GROUPS]
    idx groups, systems
    idx width[TRANSITION]
    idx span[TRANSITION]  # steps that a tile holds: TILE, or 1 for large matrices
    idx stored[TRANSITION]  # the fields that are stored a tile at a time
    idx stored_count
    idx state_size, noise_at, gains_size, segment
    bint varying  # something in the system changes from step to step
    bint reports  # a field is kept that report_prediction makes
    bint estimates  # smoothing: states are wanted, not only scores
    bint spreads  # smoothing: N is needed, for covariances or scores
    bint before, after  # there is more to do than the recursion before, or after, a correction
    bint bare  # only means are wanted, of a constant model and a simple rule
    bint direct  # on the tape with one lane: e = y - (H F) x, which need not wait for F x
    bint whitens  # on the tape, e' S^-1 e or the residuals are needed
    bint linked  # smoothing: every step goes back through J
    idx recorded_from  # smoothing: the step that the trail starts with
    # Temporaries. Each group of them belongs to one depth of calls.
    vec* square
    vec* u
    vec* wide_vectors
    vec* eliminated
    vec* decorrelated
    vec* e
    vec* residual
    vec* dx
    vec* rule_vectors
    vec* rule_squares
    vec* spare_belief
    vec* other_belief
    vec* spare_gains
    vec* smoothed_cov


# A belief is a mean x and a covariance P + A A' (see diffuse.pxi), in one block.

cdef inline idx belief_size(idx n) noexcept nogil:
    return n + 1 + 2 * n * n


cdef inline vec* width_of(const vec* belief, idx n) noexcept nogil:
    """0 where A is zero, 1 where it is finite, 2 where it is infinite."""
    return <vec*>belief + n


cdef inline vec* cov_of(const vec* belief, idx n) noexcept nogil:
    return <vec*>belief + n + 1


cdef inline vec* factor_of(const vec* belief, idx n) noexcept nogil:
    """A, one column after another. Only read it if is_wide."""
    return <vec*>belief + n + 1 + n * n


cdef inline bint is_wide(const vec* belief, idx n) noexcept nogil:
    return any_lane(positive(belief[n]))


cdef inline void copy_belief(vec* to, const vec* source, idx n) noexcept nogil:
    copy(to, source, n + 1 + n * n)
    if is_wide(source, n):
        copy(factor_of(to, n), factor_of(source, n), n * n)


cdef inline Gains gains_in(const vec* block, bint correlated, Shape z) noexcept nogil:
    cdef Gains G
    G.head = <vec*>block
    G.w = shifted(block, HEAD, z)
    G.seen = shifted(G.w, z.m, z)
    G.K = shifted(G.seen, z.m, z)
    G.k = shifted(G.K, z.m * z.n, z)
    G.h = shifted(G.k, z.m * z.n, z)
    G.L = shifted(G.h, z.m * z.n, z)
    G.G = shifted(G.L, z.m * z.m, z) if correlated else G.h
    return G


cdef inline idx gains_size(idx n, idx m, bint correlated, int rule) noexcept nogil:
    cdef idx size = HEAD + 2 * m + 2 * m * n
    return size + correlated * (m * n + m * m) + (rule == RLS_INNOVATION) * m * n


cdef inline Shape any_shape(const Work* w) noexcept nogil:
    return shape_of(w.s.n, w.s.m, False, False)


cdef inline bint given(const Work* w, int slot) noexcept nogil:
    return w.a[slot].data != NULL


cdef inline const double* table(const Work* w, int slot) noexcept nogil:
    return <const double*>w.a[slot].data


cdef inline vec* cell(const Work* w, const Group* g, int slot, idx s) noexcept nogil:
    """Where step s of the tile goes."""
    return g.tile[slot] + (s & (w.span[slot] - 1)) * w.width[slot]


cdef inline void written(const Work* w, const Group* g, int slot, idx t) noexcept nogil:
    """Call after filling a matrix field's cell."""
    if w.span[slot] == 1:
        store_tile(&w.a[slot], g.tile[slot], g.first, g.count, t, 1)
