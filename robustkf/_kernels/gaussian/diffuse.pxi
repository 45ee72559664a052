# Needs dynamics/affine.pxi, gaussian/algebra.pxi, gaussian/belief.pxi, gaussian/journal.pxi,
# gaussian/reduction.pxi, gaussian/refactor.pxi, simd/lanes.pxi.
#
# The filter's steps for the factor A of a covariance P + A A'.
#
# It is de Jong's (1991) augmented filter in square-root form: x = mean + A d + (a part with
# covariance P), so P is the covariance given d. An unknown whose column is infinite has a flat
# prior, and the others are standard normal. A value that sees infinite columns makes one of them
# finite. A finite column is added to P once that no longer rounds anything away, however many
# steps that takes. What is lost is thus the condition number of A, and not its square.

# A column is added to P if its terms in a reading, squared, are at most FOLD_BELOW times that
# reading's variance given d. Unless it has a part of FOLD_ABOVE in the reading, it may yet be wide
# in states that the sensor does not read.
cdef const double FOLD_BELOW = 1e3
cdef const double FOLD_ABOVE = 1e-4
# The most that a column's terms in a reading may be, in its deviations. The first values of slow
# waves would allow far more, and the mean would go so far out that rounding lost those values. The
# information that this limit adds is below the rounding of theirs.
cdef const double WIDEST = 1e9
# A reading below this share of its terms shows that later ones may be lost in rounding.
cdef const double FAINT_READING = 1e-5
cdef const double OUTGROWN = 1e7  # P over a step's noise, from which it is moved into A
cdef const double SIZE_RANGE = 1e4  # infinite columns are kept this near to orthonormal

cdef struct Reading:
    vec value  # h a
    vec terms  # the sum of their sizes

cdef struct Observed:
    vec variance  # S given d; 0 if the value is missing or adds nothing to P
    vec precision  # 1 / S, which is 0 for an infinite S
    mask diffuse  # S was infinite
    mask vague  # a finite column that it saw is still too large for P
    vec log_density  # what WIDEST has taken off the log-likelihood


cdef inline Reading read_column(Row h, const vec* a) noexcept nogil:
    cdef idx entry, j
    cdef Reading reading
    reading.value = reading.terms = splat(0)
    for entry in range(h.count):
        j = column_of(h, entry)
        reading.value += h.v[j] * a[j]
        reading.terms += vabs(h.v[j] * a[j])
    return reading


cdef vec flushed_dot(Row h, const vec* a) noexcept nogil:
    """h a, or exactly 0 where its terms cancel."""
    cdef Reading reading = read_column(h, a)
    return flushed(reading.value, reading.terms)


cdef inline vec flushed_sparse_dot(Row h, const vec* a) noexcept nogil:
    """The same for a long sparse row: two sums of each kind, since one would wait on itself."""
    cdef idx entry = h.count % 2
    cdef vec one = h.v[h.column[0]] * a[h.column[0]] if entry else splat(0), other = splat(0)
    cdef vec size = vabs(one), other_size = splat(0), term, other_term
    while entry < h.count:
        term = h.v[h.column[entry]] * a[h.column[entry]]
        other_term = h.v[h.column[entry + 1]] * a[h.column[entry + 1]]
        one, size = one + term, size + vabs(term)
        other, other_size, entry = other + other_term, other_size + vabs(other_term), entry + 2
    return flushed(one + other, size + other_size)


cdef void flushed_product(const Matrix* F, vec* a, Scratch* scratch) noexcept nogil:
    """a <- F a, likewise."""
    cdef idx i, j, n = scratch.n
    cdef vec* moved = scratch.moved
    cdef vec carried
    if not F.shift.usable:
        for i in range(n):
            moved[i] = flushed_dot(row_of(F, i, any_shape(n, 0)), a)
        copy(a, moved, n)
        return
    for j in range(F.shift.other_count):
        moved[j] = flushed_sparse_dot(sparse_row(F, F.shift.others[j]), a)
    if F.shift.by:
        carried = a[F.shift.first - 1]
        for i in range(F.shift.first, F.shift.last + 1):
            a[i], carried = carried, a[i]
    for j in range(F.shift.other_count):
        a[F.shift.others[j]] = moved[j]


cdef inline vec column_size(const vec* a, idx n) noexcept nogil:
    cdef idx i
    cdef vec size = splat(0), other = splat(0)
    for i in range(0, n - 1, 2):  # Two sums, since one would wait on itself.
        size, other = size + vabs(a[i]), other + vabs(a[i + 1])
    return size + other + vabs(a[n - 1]) if n % 2 else size + other


cdef mask has_outgrown(const vec* P, const Affine* model) noexcept nogil:
    """The lanes where P so dwarfs a step's noise that the next values would be rounded away."""
    cdef idx j, n = model.H.columns, m = model.H.rows
    cdef vec noise, terms
    cdef mask lanes = no_lane()
    if model.step_noise == NULL or n == 1:
        return lanes
    for j in range(m):
        noise = model.R[j * m + j] + model.step_noise[j]
        terms = diagonal_terms(P, row_of(&model.H, j, any_shape(n, m)), n)
        lanes = lanes | (positive(noise) & less(OUTGROWN * noise, terms))
    return lanes


cdef mask have_merged(Belief belief, Scratch* scratch) noexcept nogil:
    """The lanes where an infinite column is nearly a combination of the others."""
    cdef idx c, earlier, i, n = scratch.n
    cdef vec* basis = scratch.half_product
    cdef vec* column
    cdef vec before, after, along
    cdef mask lanes, merged = no_lane()
    for c in range(n):  # Gram-Schmidt
        lanes, column = is_infinite(belief.wide[0], c, n), basis + c * n
        if not any_lane(lanes) or stopped(scratch):
            break
        copy(column, belief.factor + c * n, n)
        before = dot(column, column, n)
        for earlier in range(c):
            along = dot(basis + earlier * n, column, n)
            for i in range(n):
                column[i] -= along * basis[earlier * n + i]
        after = dot(column, column, n)
        merged = merged | (lanes & less(SIZE_RANGE * SIZE_RANGE * after, before))
        after = reciprocal(positive(after), vsqrt(after))
        for i in range(n):
            column[i] *= after
    return merged


cdef void predict_wide(
    Belief belief, const Affine* model, Journal* journal, Scratch* scratch
) noexcept nogil:
    """A <- F A, after P's own prediction."""
    cdef idx c, n = scratch.n
    cdef vec* column
    cdef vec size
    cdef bint in_use
    cdef mask infinite, wide = positive(belief.wide[0]), left = no_lane(), drifted = no_lane()
    for c in range(n):
        column = belief.factor + c * n
        infinite = is_infinite(belief.wide[0], c, n)
        in_use = any_lane(infinite) or any_lane(positive(column_size(column, n)))
        if not in_use or stopped(scratch):
            continue
        flushed_product(&model.F, column, scratch)
        size = column_size(column, n)
        left = left | positive(size)
        drifted = drifted | (
            infinite & positive(size)
            & (less(size, splat(1 / SIZE_RANGE)) | less(splat(SIZE_RANGE * n), size))
        )
    if scratch.fades:
        drifted = drifted | have_merged(belief, scratch)
    drifted = drifted | (wide & has_outgrown(belief.cov, model))
    if any_lane(drifted):
        refactor(belief, drifted, NULL, NULL, journal, scratch)
    cdef mask gone = wide & ~left & ~drifted
    if any_lane(gone):
        note_restart(journal, gone, belief.wide[0])
        belief.wide[0] = only(~gone, belief.wide[0])


cdef vec least_weight(Row h) noexcept nogil:
    """The smallest size in h that is not 0."""
    cdef idx entry
    cdef vec size, least = splat(INFINITY)
    for entry in range(h.count):
        size = vabs(h.v[column_of(h, entry)])
        least = where(positive(size), vmin(size, least), least)
    return least


cdef inline mask has_doubtful_entries(vec wide, const Scratch* scratch) noexcept nogil:
    """The lanes where a small entry of an infinite column may be mere rounding."""
    return ~no_lane() if scratch.fades or scratch.linking else is_faint(wide)


cdef vec least_terms(Row h, const vec* a, idx n) noexcept nogil:
    """What a reading's terms count as, at least, in those lanes."""
    return least_weight(h) * column_size(a, n) * (0.1 / n)


cdef inline void rotate_columns(
    vec* a, vec* b, vec cos, vec sin, vec rounding, idx n
) noexcept nogil:
    cdef idx i
    cdef vec first, second
    if all_lanes(equal(cos * sin, splat(0))):  # They trade places or stay, and nothing cancels.
        for i in range(n):
            a[i], b[i] = cos * a[i] - sin * b[i], cos * b[i] + sin * a[i]
        return
    for i in range(n):
        first, second = a[i], b[i]
        a[i] = difference_within(rounding, cos * first, sin * second)
        b[i] = difference_within(rounding, cos * second, -sin * first)


cdef vec gather_infinite(
    Belief belief, Row h, mask seen, mask noisy, Journal* journal, const Scratch* scratch
) noexcept nogil:
    """Rotate all that h sees of the infinite columns into the last of them, and return that."""
    cdef idx c, n = scratch.n
    cdef vec* column
    cdef vec value, length, inverse, cos, sin, gathered = splat(0), terms = splat(0)
    cdef mask lanes, turn, faint = is_faint(belief.wide[0])
    cdef mask doubtful = has_doubtful_entries(belief.wide[0], scratch)
    cdef vec rounding = only(~(faint & noisy), splat(CANCELLED))
    cdef Reading reading
    for c in range(n):
        lanes, column = seen & is_infinite(belief.wide[0], c, n), belief.factor + c * n
        if not any_lane(lanes):
            break
        reading = read_column(h, column)
        value = flushed(reading.value, reading.terms)
        value = where(faint & noisy, reading.value, value)
        if any_lane(doubtful):  # Rounding may then be taken for a reading, but not its products.
            value = flushed(value, only(doubtful, 1e-6 * least_terms(h, column, n)))
        value = only(lanes & positive(value * value), value)
        terms += only(positive(value * value), reading.terms * reading.terms)
        turn = lanes & positive(gathered * gathered)
        if any_lane(turn):
            length = vsqrt(gathered * gathered + value * value)
            inverse = reciprocal(turn, length)
            cos, sin = where(turn, value * inverse, splat(1)), gathered * inverse
            rotate_columns(column - n, column, cos, sin, rounding, n)
            note_mix(journal, c - 1, c, cos, sin, -sin, cos)
            value = where(turn, length, value)
        gathered = where(lanes, value, gathered)
    belief.wide[0] += only(
        ~faint & less(gathered * gathered, FAINT_READING * FAINT_READING * terms), splat(FAINT)
    )
    return gathered


cdef vec first_precision(
    Row h, Reading reading, vec S, mask lanes, double widest, Observed* found
) noexcept nogil:
    """The prior precision of an unknown that is seen for the first time: 0, or what `widest` needs.

    S is the reading's variance given that unknown.
    """
    cdef vec unit = widest * widest * where(positive(found.variance), found.variance, S)
    cdef vec square = reading.value * reading.value, terms = reading.terms * reading.terms
    cdef vec least = least_weight(h) * (1 / widest)
    cdef mask limited = lanes & positive(unit) & (
        less(unit * square, S * terms) | less(square, least * least)
    )
    found.diffuse = found.diffuse | (lanes & ~limited)
    if not any_lane(limited):
        return splat(0)
    # An infinite variance adds no term to the likelihood, so take out this one's share of it. A
    # reading that is little more than rounding counts as the least that is not.
    square = vmax(square, least * least) * unit / terms
    found.log_density += only(limited, 0.5 * (LOG_2PI + vlog(where(limited, square, splat(1)))))
    return terms * reciprocal(limited, unit)


cdef vec turning_terms(Row h, const vec* a, const Scratch* scratch) noexcept nogil:
    """The terms that a reading of this column gains as its waves turn."""
    cdef idx entry, j, n = scratch.n
    cdef vec terms = splat(0)
    for entry in range(h.count):
        j = column_of(h, entry)
        terms += vabs(h.v[j] * a[<idx>scratch.partners[j]]) * scratch.partners[n + j]
    return terms


cdef mask observe_finite(
    Belief belief, Row h, vec r, mask seen, vec gathered, vec* k, Observed* found, Journal* journal,
    Scratch* scratch
) noexcept nogil:
    """Take the finite columns into the gain k one by one, the oldest first (Carlson, 1973).

    For a column a with the reading g = h a, whose unknown has the prior precision p:

        D = p S + g^2       a <- (a - g k) sqrt(S / D)       k <- (p S k + g a) / D       S <- D / p

    The last infinite column joins them, with p = 0, where `gathered` says that h sees it. The older
    columns are the smaller, and in this order none takes on the rounding of a larger one.

    scratch.folds flags those that are now small enough for P. Returns the lanes where one that
    counts in the reading is still too large: the others had better wait for it.
    """
    cdef idx c, i, n = scratch.n
    cdef vec* column
    cdef vec* rest = scratch.moved
    cdef vec g, prior, inverse, scale, share, excess, rounding
    cdef vec S = found.variance, before = belief.wide[0]
    cdef mask lanes, newest, doubtful, hit, tight, giant, counts, small, waits = no_lane()
    cdef Reading reading
    cdef double widest = 1e3 * WIDEST if scratch.linking else WIDEST  # A state may be that far out.
    belief.wide[0] = one_less_infinite(before, positive(gathered * gathered), n)
    fill(scratch.folds, n, 0)
    for c in range(n - 1, -1, -1):
        lanes, column = seen & ~is_infinite(belief.wide[0], c, n), belief.factor + c * n
        if not any_lane(lanes) or stopped(scratch):
            break
        newest, reading = lanes & is_infinite(before, c, n), read_column(h, column)
        # Beside a column that is wider yet than WIDEST allows, rounding would pass for a reading.
        giant = less(1e6 * WIDEST * WIDEST * found.variance, reading.terms * reading.terms)
        rounding = only(giant & ~newest, splat(CANCELLED))
        g = only(~less(vabs(reading.value), rounding * reading.terms), reading.value)
        reading.value = g = where(newest, gathered, only(lanes, g))
        hit, prior = positive(g * g), splat(1)
        if not any_lane(hit):
            continue
        if any_lane(newest):
            doubtful = newest & has_doubtful_entries(before, scratch)
            reading.terms = vmax(only(doubtful, least_terms(h, column, n)), reading.terms)
            prior = where(newest, first_precision(h, reading, S, newest, widest, found), prior)
        inverse = reciprocal(hit, prior * S + g * g)
        scale = where(hit, vsqrt(S) * vsqrt(inverse), splat(1))
        share = where(hit, prior * S * inverse, splat(1))
        for i in range(n):
            rest[i] = difference_within(rounding, column[i], g * k[i])
        # Its reading, g r / S, may have cancelled. Restore it, unless k would magnify the rounding.
        tight = hit & less(1e4 * r, S) & less(read_column(h, k).terms, splat(10))
        if any_lane(tight):
            excess = only(tight, row_dot(h, rest) - g * r * reciprocal(tight, S))
            for i in range(n):
                rest[i] = difference_within(splat(LAST_BITS), rest[i], excess * k[i])
        excess = (reading.terms + turning_terms(h, column, scratch)) * scale
        for i in range(n):
            k[i] = share * k[i] + (g * inverse) * column[i]
            column[i] = scale * rest[i]
        note_mix(journal, c, n, scale, g * inverse, -g * scale, share)
        found.precision = where(hit, prior * inverse, found.precision)
        S += g * g
        g *= scale
        counts = hit & less(FOLD_ABOVE * found.variance, g * g)
        small = at_most(excess * excess, FOLD_BELOW * found.variance)
        scratch.folds[c], waits = flag(counts & small), waits | (counts & ~small)
    return waits


cdef void fold_columns(Belief belief, mask seen, Journal* journal, Scratch* scratch) noexcept nogil:
    """Add to P the columns flagged in scratch.folds, and those that are small beside it."""
    cdef idx c, i, n = scratch.n
    cdef vec* P = belief.cov
    cdef vec* column
    cdef vec* folded = scratch.moved
    cdef mask lanes, small, left = is_diffuse(belief) | ~seen
    cdef Entry* entry
    for c in range(n - 1, -1, -1):
        lanes, column = seen & ~is_infinite(belief.wide[0], c, n), belief.factor + c * n
        if not any_lane(lanes):
            break
        lanes = lanes & ~equal(column_size(column, n), splat(0))
        small = lanes
        for i in range(n):
            if not any_lane(small):
                break
            small = small & at_most(column[i] * column[i], 10.0 * P[i * n + i])
        small = small | (lanes & positive(scratch.folds[c]))
        left = left | (lanes & ~small)
        if not any_lane(small) or stopped(scratch):
            continue
        for i in range(n):
            folded[i], column[i] = only(small, column[i]), only(~small, column[i])
        subtract_square(P, folded, splat(-1), scratch)
        entry = add_entry(journal, FOLDED, c, n)
        if entry != NULL:
            entry.a = flag(small)
            copy(values_of(entry), folded, n)
    belief.wide[0] = only(left, belief.wide[0])


cdef void observe_factor(
    Belief belief, Row h, vec r, mask seen, vec* k, Observed* found, Journal* journal,
    Scratch* scratch
) noexcept nogil:
    """After P has been conditioned on a sensor, do the same for A, and complete k and `found`."""
    cdef vec gathered = gather_infinite(belief, h, seen, positive(found.variance), journal, scratch)
    found.vague = observe_finite(belief, h, r, seen, gathered, k, found, journal, scratch)
    if not scratch.linking:  # One state says little of a column's size.
        fold_columns(belief, seen & ~found.vague, journal, scratch)
