# Needs api/call.pxi, gaussian/algebra.pxi.
#
# One step's model, which is all that a rule knows of the dynamics:
#
#     x <- F x + c + w,   w ~ N(0, Q)          y - d = H x + v,   v ~ N(0, R)
#
# Whoever fills it in (table.pxi from arrays, linearized.pxi from functions) also takes d from y.

cdef struct Affine:
    Matrix F, H
    vec* c  # NULL for 0
    vec* Q
    vec* R
    bint correlated  # R may be other than diagonal
    vec* step_noise  # what the first step's Q adds to each reading; NULL for a nonlinear model

cdef struct Dynamics:
    # The model, and the forms of it that the loops want.
    Affine model
    idx step  # the one that is loaded
    Matrix Ft  # F', for the smoother
    vec* d  # a nonlinear model's; NULL for a linear one, whose offsets come by tiles
    vec* HF  # H F, for the direct route of loops/classical.pyx; or NULL

cdef struct Tables:
    # A linear model's arrays, by (series, step, item).
    const Array* transition
    const Array* transition_cov
    const Array* transition_offset
    const Array* observation
    const Array* observation_cov
    const Array* observation_offset
    const double* transition_pattern  # 1 for each entry that is ever other than zero
    const double* observation_pattern
    bint correlated
    bint by_series  # series differ in more than d
    bint by_step  # steps do
    bint cov_by_step  # steps differ in what the covariance depends on
