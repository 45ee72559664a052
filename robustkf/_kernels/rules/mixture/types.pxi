# Needs common.pxi.
#
# What Mixture keeps. docs/mixture.md describes the method, and _methods/mixture/tuning.py gives
# each number of Tuning and its reason.

cdef struct Tuning:
    double width, first_rate, least_rate, most_rate, rate_speed, rate_margin
    double fast_speed, slow_speed, first_speed, fast_slack, slow_slack, fade_slack
    double feed_cap, growth, common, least_scale
    double prior_events, memory, full_size, reach, shrink, merge, dissent, gross, run, near
    double quarrel, influence, most_quarrels, alike, unseen
    double trouble, trouble_speed, shadow_steps
    # Derived, to spare the loop a division each.
    double per_width_squared, wide_density, per_fast_slack, per_slow_slack

cdef struct Scale:
    # The noise's variance over the model's. Covariances are kept in the model's units.
    vec fast, slow  # running means of z^2
    vec speed  # the slow one's, which begins high
    vec judged  # what the next value is judged by

cdef struct Excursion:
    # The values since a surprise. `home` took it for an outlier, and `away` for a jump.
    vec age  # those that had a say; 0 if there is no excursion
    vec ahead  # 1 if the filter reports away, and keeps home as the other belief
    vec passed  # in a row, that away foresaw
    vec tries  # how often away has had to jump again
    vec stale  # steps in a row that had other trouble, and no say in this
    vec began, started  # the steps of the surprise and of away's latest jump
    vec size  # the surprise's z^2, in the model's units
    vec weight  # of its vote in the Record

cdef struct Record:
    # How the series' excursions went on after their first value, their second, and later ones.
    vec stayed[3]
    vec seen[3]
    vec reach  # about the largest `size` that tends to last

cdef struct Watch:
    # See shadow.pxi.
    vec trouble  # the recent share of rejected values
    vec began  # the step at which that last rose from next to nothing
    vec age  # of the shadow, in steps with values; 0 if there is none
    vec lead  # steps with a rejection since the shadow was last surprised

cdef struct Suspects:
    # Values that fixed a diffuse direction, and so could not be tested. There are n places.
    vec* influence  # n each: the change of the mean for a unit change of the value
    vec* position  # 1 + step * m + sensor; 0 for a free place, or VACANT
    vec* doubt  # positive until a later value has tested it
    vec* last  # by sensor: the latest value that was believed
    vec* young  # 1 while any is in doubt
    vec* quarrels  # by sensor: in a row

cdef struct Tally:
    # Over the sensors of one step.
    vec accepted, rejected, diffuse, loglik
    vec tested, fed, feed  # for the Scale: the values, their weights, and their weighted z^2
    vec size  # the largest z^2
    vec miss  # the last innovation
    vec quarrels

cdef struct Weighed:
    # One value, between the two halves of its correction.
    vec e, variance, precision, p, loglik
    vec spread  # S + e^2, in the model's units
    vec cross[SMALL]  # P h', if the size is fixed

cdef struct Mixture:
    Tuning tuning
    double patience
    double side  # the sign of outliers, or 0
    bint learns, scaled
    idx period  # steps in the season that `impulse` belongs to, or 0
    const double* impulse
    const Array* jump_table
    const Array* drift_table
    const Array* first_record
    vec* jumps  # m by n: the states that take a jump of each sensor...
    vec* drifts  # ...and, with those, the states that drive them
    # State.
    vec* reported  # the scale of the variances in results
    Scale* scale
    Excursion* excursion
    Record* record
    Suspects suspects
    Belief other
    vec* rate  # by sensor: the share of outliers
    vec* previous  # by sensor: its last value
    vec* rejected  # by sensor: at its last value...
    vec* other_rejected  # ...and by the other belief
    vec* disputed  # by sensor: away jumped for it
    vec* restarted  # by state: away jumped in it
    vec* phases  # by phase of the season: last innovation, rejections in a row, support
    Watch* watch  # NULL unless the model is curved
    Belief shadow
    # Traces.
    vec* trust  # by sensor
    vec* change
    vec* refound  # 1 if the belief is at a nonlinear model's mode
    vec* turn  # see `turn` in excursion.pxi
    vec* turned  # by state
    vec* retracted  # the positions of the suspects that this step gave up
    bint marked  # any of the last five may be other than 0
    # Scratch.
    bint foreseen  # some lane has an excursion, whose other belief has been predicted
    bint weighed  # the one sensor's value has been through the first half, and is in `value`
    bint defers, owes  # see `pay` in weigh.pxi
    vec* owed
    Weighed* value
    vec* distant  # 1 where the beliefs are far apart in a state that jumped
    Belief predicted, spare
    vec* cross  # n each
    vec* gain
    vec* direction
    vec* seen_influence
    vec* new_restarted
    vec* spread  # the variances of the states that may jump
    vec* room  # n by n: what is left of those once some sensors' readings are held
    vec* H  # With correlated noise: H, R and y as the elimination goes, and its multipliers.
    vec* R
    vec* decorrelated
    vec* L
    vec* precision  # m each
    vec* innovation
    vec* gap  # the other belief's prediction less the reported one's
    vec* run  # the chance that a run of outliers goes on; 0 except during the main correction
    vec* order
    vec* second_order
    vec* other_trust
    vec* new_trust
    vec* seeds
    vec* values


cdef void read_tuning(Tuning* T, Call* call) noexcept nogil:
    T.width, T.first_rate = number(call, "width"), number(call, "first_rate")
    T.least_rate, T.most_rate = number(call, "least_rate"), number(call, "most_rate")
    T.rate_speed, T.rate_margin = number(call, "rate_speed"), number(call, "rate_margin")
    T.fast_speed, T.slow_speed = number(call, "fast_speed"), number(call, "slow_speed")
    T.fast_slack, T.slow_slack = number(call, "fast_slack"), number(call, "slow_slack")
    T.first_speed, T.feed_cap = number(call, "first_speed"), number(call, "feed_cap")
    T.near, T.unseen = number(call, "near"), number(call, "unseen")
    T.trouble, T.trouble_speed = number(call, "trouble"), number(call, "trouble_speed")
    T.shadow_steps = number(call, "shadow_steps")
    T.common = number(call, "common")
    T.growth, T.least_scale = number(call, "growth"), number(call, "least_scale")
    T.prior_events, T.memory = number(call, "prior_events"), number(call, "memory")
    T.full_size, T.reach = number(call, "full_size"), number(call, "reach")
    T.merge, T.alike = number(call, "merge"), number(call, "alike")
    T.quarrel, T.most_quarrels = number(call, "quarrel"), number(call, "most_quarrels")
    T.shrink, T.fade_slack = number(call, "shrink"), number(call, "fade_slack")
    T.influence, T.dissent = number(call, "influence"), number(call, "dissent")
    T.gross, T.run = number(call, "gross"), number(call, "run")
    T.per_width_squared, T.wide_density = 1 / (T.width * T.width), 1 / (M_PI * T.width)
    T.per_fast_slack, T.per_slow_slack = 1 / T.fast_slack, 1 / T.slow_slack


cdef vec* own_part(Setup* setup, const char* name, idx size, bint named) noexcept nogil:
    return state_part(setup, name, size) if named else take(&setup.state, size)


cdef void lay_out_state(Mixture* M, Setup* setup, bint named) noexcept nogil:
    cdef idx n = setup.n, m = setup.m
    M.reported = own_part(setup, "state.scale", 1, named)
    M.scale = <Scale*>own_part(setup, "state.scale_means", sizeof(Scale) // sizeof(vec), named)
    M.rate = own_part(setup, "state.rate", m, named)
    M.previous = own_part(setup, "state.previous", m, named)
    M.rejected = own_part(setup, "state.rejected", m, named)
    M.record = <Record*>own_part(setup, "state.surprises", sizeof(Record) // sizeof(vec), named)
    M.excursion = <Excursion*>own_part(
        setup, "state.excursion", sizeof(Excursion) // sizeof(vec), named
    )
    M.disputed = own_part(setup, "state.disputed", m, named)
    M.restarted = own_part(setup, "state.jumped", n, named)
    M.other = belief_in(own_part(setup, "state.other", belief_size(n), named), n)
    M.other_rejected = own_part(setup, "state.other_rejected", m, named)
    M.suspects.influence = own_part(setup, "state.suspects", n * n + 2 * n + 2 * m + 1, named)
    M.suspects.position = M.suspects.influence + n * n
    M.suspects.doubt, M.suspects.last = M.suspects.position + n, M.suspects.position + 2 * n
    M.suspects.quarrels, M.suspects.young = M.suspects.last + m, M.suspects.last + 2 * m
    if is_set(setup.call, "curved"):
        M.watch = <Watch*>own_part(setup, "state.watch", sizeof(Watch) // sizeof(vec), named)
        M.shadow = belief_in(own_part(setup, "state.shadow", belief_size(n), named), n)
    if M.period:
        M.phases = own_part(setup, "state.phases", 3 * M.period, named)


cdef void lay_out_mixture(Mixture* M, Setup* setup, bint named) noexcept nogil:
    """Unless `named`, the caller makes one part of all the state that this takes."""
    cdef Call* call = setup.call
    cdef Arena* arena = setup.scratch
    cdef idx n = setup.n, m = setup.m
    read_tuning(&M.tuning, call)
    M.patience, M.period = number(call, "patience"), <idx>number(call, "period")
    M.side, M.learns = number(call, "side"), number(call, "learn") != 0
    M.scaled = M.learns and optional(call, "adapter", IS_KERNEL).pointer == NULL
    M.jump_table = input_array(call, "jumps", m * n)
    M.drift_table = input_array(call, "drifts", m * n)
    M.first_record = optional_input(call, "surprises", sizeof(Record) // sizeof(vec))
    if M.period:
        M.impulse = table(call, "impulse", n)
    lay_out_state(M, setup, named)
    M.jumps, M.drifts = take(arena, m * n), take(arena, m * n)
    M.trust, M.change, M.turn = take(arena, m), take(arena, 1), take(arena, 2)
    M.turned, M.retracted = take(arena, n), take(arena, n)
    M.distant, M.refound, M.owed = take(arena, 1), take(arena, 1), take(arena, 1)
    M.value = <Weighed*>take(arena, sizeof(Weighed) // sizeof(vec))
    M.predicted, M.spare = take_belief(arena, n), take_belief(arena, n)
    M.cross, M.gain, M.direction = take(arena, n), take(arena, n), take(arena, n)
    M.seen_influence, M.new_restarted = take(arena, n), take(arena, n)
    M.spread, M.room = take(arena, n), take(arena, n * n)
    M.H, M.L, M.R = take(arena, m * n), take(arena, m * m), take(arena, m * m)
    M.decorrelated, M.precision, M.innovation = take(arena, m), take(arena, m), take(arena, m)
    M.gap, M.order, M.second_order = take(arena, m), take(arena, m), take(arena, m)
    M.other_trust, M.new_trust = take(arena, m), take(arena, m)
    M.seeds, M.values, M.run = take(arena, m), take(arena, m), take(arena, m)
