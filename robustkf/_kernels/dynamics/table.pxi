# Needs common.pxi.
#
# Linear dynamics: each step's model is read from arrays by (series, step, item).

cdef void read_tables(Tables* tables, Call* call, idx n, idx m) noexcept nogil:
    tables.transition = input_array(call, "transition", n * n)
    tables.transition_cov = input_array(call, "transition_cov", n * n)
    tables.transition_offset = optional_input(call, "transition_offset", n)
    tables.observation = input_array(call, "observation", m * n)
    tables.observation_cov = input_array(call, "observation_cov", m * m)
    tables.observation_offset = optional_input(call, "observation_offset", m)
    tables.transition_pattern = table(call, "transition_pattern", n * n)
    tables.observation_pattern = table(call, "observation_pattern", m * n)
    tables.correlated = is_set(call, "correlated")
    tables.by_series = (
        tables.transition.series or tables.transition_cov.series or tables.observation.series
        or tables.observation_cov.series or tables.transition_offset.series
    )
    tables.cov_by_step = (
        tables.transition.step or tables.transition_cov.step or tables.observation.step
        or tables.observation_cov.step
    )
    tables.by_step = tables.cov_by_step or tables.transition_offset.step


cdef bint is_empty(const Tables* tables) noexcept nogil:
    """Whether the model is for no steps at all."""
    return not (
        tables.transition.steps and tables.transition_cov.steps and tables.observation.steps
        and tables.observation_cov.steps
        and (tables.transition_offset.steps or not given(tables.transition_offset))
    )


cdef void lay_out_matrix(
    Matrix* M, Arena* arena, const double* pattern, idx rows, idx n, bint transposed, bint shared
) noexcept nogil:
    cdef idx i, j, entries = 0
    M.v, M.rows, M.columns = take(arena, rows * n), rows, n
    M.start = <idx*>take(arena, (rows + 1 + rows * n) // LANES + 1)
    M.plain = lanes_of(take(arena, rows * n // LANES + 1))
    if M.v == NULL:
        return
    M.column = M.start + rows + 1
    for i in range(rows):
        M.start[i] = entries
        for j in range(n):
            if pattern[j * n + i if transposed else i * n + j]:
                M.column[entries] = j
                entries += 1
    M.start[rows] = entries
    M.dense = 2 * entries > rows * n
    if not (M.dense and shared) or LANES == 1 or n <= SMALL:
        M.plain = NULL


cdef inline bint only_copies(const Matrix* F, idx i, idx by) noexcept nogil:
    return F.start[i + 1] - F.start[i] == 1 and F.column[F.start[i]] == i - by


cdef void lay_out_shift(Matrix* F, Arena* arena) noexcept nogil:
    """Find whether most rows keep their state, or most take the one before."""
    cdef Shift* shift = &F.shift
    cdef idx by, i, count, n = F.rows
    shift.others, shift.other_count = <idx*>take(arena, n // LANES + 1), n
    if F.v == NULL or F.dense:
        return
    for by in range(2):
        count = 0
        for i in range(n):
            count += only_copies(F, i, by)
        if 2 * count < n:
            continue
        shift.by, shift.first, shift.other_count = by, n, 0
        for i in range(n):
            if only_copies(F, i, by):
                shift.first, shift.last = min(i, shift.first), i
            else:
                shift.others[shift.other_count] = i
                shift.other_count += 1


cdef void check_shift(Affine* model) noexcept nogil:
    """After any change of F or Q."""
    cdef Shift* shift = &model.F.shift
    cdef idx i, j, n = model.F.rows
    cdef mask ones = ~no_lane(), zeros = ~no_lane()
    if shift.other_count == n:
        return
    for i in range(shift.first, shift.last + 1):
        if only_copies(&model.F, i, shift.by):
            ones = ones & equal(model.F.v[i * n + i - shift.by], splat(1))
            for j in range(shift.first, shift.last + 1):
                zeros = zeros & equal(model.Q[i * n + j], splat(0))
    shift.usable, shift.noiseless = all_lanes(ones), all_lanes(zeros)


cdef void lay_out_dynamics(
    Dynamics* dynamics, const Tables* tables, Arena* arena, idx n, idx m, bint backward, bint direct
) noexcept nogil:
    cdef Affine* model = &dynamics.model
    cdef bint same_F = tables.transition.series == 0, same_H = tables.observation.series == 0
    lay_out_matrix(&model.F, arena, tables.transition_pattern, n, n, False, same_F)
    lay_out_shift(&model.F, arena)
    lay_out_matrix(&model.H, arena, tables.observation_pattern, m, n, False, same_H)
    model.Q, model.R, model.correlated = take(arena, n * n), take(arena, m * m), tables.correlated
    if given(tables.transition_offset):
        model.c = take(arena, n)
    if backward:
        lay_out_matrix(&dynamics.Ft, arena, tables.transition_pattern, n, n, True, same_F)
    if direct:
        dynamics.HF = take(arena, m * n)


cdef void copy_plain(Matrix* M) noexcept nogil:
    cdef idx i
    if M.plain != NULL:
        for i in range(M.rows * M.columns):
            M.plain[i] = lanes_of(M.v + i)[0]


cdef void load_dynamics(
    Dynamics* dynamics, const Tables* tables, Rows rows, idx t, bint everything
) noexcept nogil:
    """The model at step t: `everything`, or what changes from step to step."""
    cdef Affine* model = &dynamics.model
    cdef idx i, j, n = model.F.columns
    if dynamics.step == t and not everything:
        return
    dynamics.step = t
    if everything or tables.transition.step:
        load_tile(model.F.v, tables.transition, rows, t, 1)
        copy_plain(&model.F)
        if dynamics.Ft.v != NULL:
            for i in range(n):
                for j in range(n):
                    dynamics.Ft.v[i * n + j] = model.F.v[j * n + i]
            copy_plain(&dynamics.Ft)
    if everything or tables.observation.step:
        load_tile(model.H.v, tables.observation, rows, t, 1)
        copy_plain(&model.H)
    if everything or tables.transition_cov.step:
        load_tile(model.Q, tables.transition_cov, rows, t, 1)
    if everything or tables.transition.step or tables.transition_cov.step:
        check_shift(model)
    if everything or tables.observation_cov.step:
        load_tile(model.R, tables.observation_cov, rows, t, 1)
    if model.c != NULL and (everything or tables.transition_offset.step):
        load_tile(model.c, tables.transition_offset, rows, t, 1)
    if dynamics.HF != NULL:
        for i in range(model.H.rows * n):
            dynamics.HF[i] = splat(0)
            for j in range(n):
                dynamics.HF[i] += model.H.v[i - i % n + j] * model.F.v[j * n + i % n]
