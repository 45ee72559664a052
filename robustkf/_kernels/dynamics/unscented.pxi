# Needs common.pxi, dynamics/program.pxi, simd/elementary.pxi.
#
# Linearising by regression on sigma points.
#
# Only the q states in which the function is curved are moved, to x +- g L[:, j], where L L' is
# their covariance and g^2 = max(q, 3). Those points weigh 1 / (2 g^2) each and the centre has the
# rest, so no weight is negative. The regression corrects the exact slopes, which therefore stand
# wherever the points say nothing: for a linear row, a state without variance, or a point outside
# the function's domain.

cdef struct Sigma:
    vec* factor  # q by q
    vec* centre  # by curved row: the value at x...
    vec* shift  # ...and what the points' mean adds to it
    vec* odd  # by curved row and pair of points: half their difference, over g...
    vec* even  # ...and their mean
    vec* spreads  # 1; or 0 in the lanes that are to keep the exact slopes
    vec* noise  # the function's own, and the residual's


cdef void lay_out_sigma(Sigma* sigma, const Function* g, Arena* arena, vec* spreads) noexcept nogil:
    cdef idx q = g.states.count, r = g.rows.count
    sigma.factor, sigma.centre, sigma.shift = take(arena, q * q), take(arena, r), take(arena, r)
    sigma.odd, sigma.even = take(arena, r * q), take(arena, r * q)
    sigma.noise, sigma.spreads = take(arena, g.size * g.size), spreads


cdef void lower_factor(vec* C, idx n, double least) noexcept nogil:
    """Cholesky's factor, in the lower triangle. It cannot fail: a column is 0 if its pivot is below
    the share `least` of that state's own variance."""
    cdef idx i, j, c
    cdef vec pivot, inverse
    for j in range(n):
        pivot = C[j * n + j]
        for c in range(j):
            pivot -= C[j * n + c] * C[j * n + c]
        inverse = only(less(least * C[j * n + j], pivot) & positive(pivot), inverse_root(pivot))
        C[j * n + j] = pivot * inverse
        for i in range(j + 1, n):
            for c in range(j):
                C[i * n + j] -= C[i * n + c] * C[j * n + c]
            C[i * n + j] *= inverse


cdef void factor_spread(Sigma* sigma, Indices states, Belief belief, idx n) noexcept nogil:
    """Of the covariance, without what a fresh start has added."""
    cdef idx a, b, c, i, j, q = states.count
    cdef mask prior = equal(belief.wide[0], splat(FINITE_FACTOR))
    for a in range(q):
        for b in range(a + 1):
            i, j = states.items[a], states.items[b]
            sigma.factor[a * q + b] = belief.cov[i * n + j]
            if any_lane(prior):
                for c in range(n):
                    sigma.factor[a * q + b] += only(
                        prior, belief.factor[c * n + i] * belief.factor[c * n + j]
                    )
            sigma.factor[a * q + b] *= sigma.spreads[0]
    lower_factor(sigma.factor, q, 1e-9)


cdef void visit_points(
    Machine* machine, const Function* g, Sigma* sigma, const vec* x, double reach
) noexcept nogil:
    cdef idx a, j, k, side, row, q = g.states.count
    cdef vec change
    for j in range(q):
        for side in range(2):
            for a in range(j, q):
                row = g.states.items[a]
                machine.state[row] = x[row] + (1 - 2 * side) * reach * sigma.factor[a * q + j]
            execute(machine.registers, g.values)
            for k in range(g.rows.count):
                row = g.rows.items[k]
                change = 0.5 * wrapped(g.value[row] - sigma.centre[k], g.periods[row])
                if side:
                    sigma.odd[k * q + j] = (sigma.even[k * q + j] - change) * (1 / reach)
                    change += sigma.even[k * q + j]
                sigma.even[k * q + j] = change
        machine.state[g.states.items[j]] = x[g.states.items[j]]


cdef void correct_row(
    const Function* g, Sigma* sigma, idx k, const vec* x, idx n, double weight
) noexcept nogil:
    """The k-th curved row's value and slopes, from its points."""
    cdef idx a, j, q = g.states.count
    cdef const idx* states = g.states.items
    cdef const vec* L = sigma.factor
    cdef vec* odd = sigma.odd + k * q
    cdef vec* even = sigma.even + k * q
    cdef vec* slope = g.slope + g.rows.items[k] * n
    cdef vec total = splat(0), size = vabs(sigma.centre[k])
    for j in range(q):
        total, size = total + even[j], size + vabs(slope[states[j]] * x[states[j]])
    cdef mask usable = is_finite(total)
    sigma.shift[k] = only(usable, weight * total)
    g.value[g.rows.items[k]] = sigma.centre[k] + sigma.shift[k]
    for j in range(q):  # What the exact slopes miss, unless that is only the values' rounding
        even[j] = only(usable, even[j] - sigma.shift[k])
        for a in range(j, q):
            odd[j] -= slope[states[a]] * L[a * q + j]
        odd[j] = flushed(odd[j], 2e-3 * size)
    for j in range(q - 1, -1, -1):
        for a in range(j + 1, q):
            odd[j] -= odd[a] * L[a * q + j]
        odd[j] = only(usable & positive(L[j * q + j]), odd[j] / L[j * q + j])
        slope[states[j]] += odd[j]


cdef void regress(
    Machine* machine, const Function* g, Sigma* sigma, Belief belief, const vec* x
) noexcept nogil:
    """After `evaluate` at x: replace the values and slopes, and fill sigma.noise."""
    cdef idx a, b, i, j, q = g.states.count, size = g.size
    cdef double weight = 1.0 / max(q, 3)  # of a pair of points
    factor_spread(sigma, g.states, belief, machine.n)
    for a in range(g.rows.count):
        sigma.centre[a] = g.value[g.rows.items[a]]
    visit_points(machine, g, sigma, x, sqrt(max(q, 3)))
    copy(sigma.noise, g.noise, size * size)
    for a in range(g.rows.count):
        correct_row(g, sigma, a, x, machine.n, weight)
        for b in range(a + 1):
            i, j = g.rows.items[a], g.rows.items[b]
            sigma.noise[i * size + j] += (1 - q * weight) * sigma.shift[a] * sigma.shift[b] + (
                weight * dot(sigma.even + a * q, sigma.even + b * q, q)
            )
            sigma.noise[j * size + i] = sigma.noise[i * size + j]
