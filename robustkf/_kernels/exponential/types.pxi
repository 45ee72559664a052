# Needs no other file.
#
# The constants and structures that the other files share.

cdef enum Method:
    SIMPLE, DOUBLE, HOLT, GENERAL, WINTERS
cdef enum Psi:
    CLASSICAL, HUBER, WELSCH, MODIFIED
cdef enum Scaling:
    BOUNDED, ABSOLUTE, KNOWN
cdef enum Seasonal:
    ADDITIVE, MULTIPLICATIVE, EITHER
cdef enum:
    LEVEL, SLOPE, SEASON, SIGNAL, FITTED, SCALE, WEIGHT, OUTLIER, COEFFICIENTS, FIELDS
cdef enum:
    # A series' setup is one row of doubles, so that it can be loaded into a lane: four parameters,
    # then these. The state takes n places; M follows it if the basis is more than a line.
    IS_PRODUCT = 4
    BEGIN, START_SCALE, START_STATE

cdef const double BOUND = 2.5  # the scale sees errors up to this many scales
cdef const double BOUNDED_MEAN = 0.793876286445  # E min(|Z|, BOUND)
cdef const double PATIENCE = 5  # errors in a row past BOUND that mean a change
cdef const double FLAGGED = 3.5  # scales from which an error is an outlier
cdef const double PLAUSIBLE = 1 / 3.0  # the most outliers to believe in, among the fresh values...
cdef const double RARE = 0.02  # ...unless they are under this share of all, or one or two
cdef const double ROUNDING = 1.4e-14  # the least scale, as a share of the fitted value
cdef const double TINY = 1e-300  # keeps 0 / 0 out of a series of zeros
cdef const double FADED = 1e-100  # total weight at which discounting stops


cdef struct Spec:
    Method method
    Psi psi
    Scaling scaling
    Seasonal seasonal
    bint free[4]  # the parameters to choose
    idx n  # coefficients, or level, slope and season
    idx size  # n and the discounted sums
    idx period, lags
    idx tile  # steps between two looks for an interruption
    idx window  # observed values that the start is taken from
    idx width  # of a series' setup
    idx medians  # leading coefficients that are a level and a slope
    double c, far, epsilon, scale_gain, known_scale
    const double* shift  # L (n, n)
    const double* back  # its inverse
    const double* z  # z(1), z(0), ..., z(1 - lags), each (n,)
    vec* work  # n (n + 1), for update_general
    vec* spare  # size


cdef struct Tile:
    vec* values  # NULL for a field that is not kept
    # The part of an array that will be copied next, in bytes. The loop asks for it bit by bit:
    # so many short rows are more than the processor fetches ahead by itself.
    size_t next, series, step


cdef struct Track:
    vec scale
    vec run, least  # how many errors in a row were far out, and the smallest of them
    vec previous  # the last observed value
    vec fresh, wild  # values that differed from the one before, and the outliers among those
    vec missed  # the sum of the errors' sizes
    vec count, peak  # observed values, and the largest in size
    vec cost, powers  # a sum; or a product, as mantissa and exponent
    vec age  # steps since the series began
    vec parameters[4]
    vec* setup
    vec* x  # (size,)
    vec* settled  # x as it was `lags` steps ago
    vec* recent  # the values since then, newest first
    Tile y
    Tile out[<int>FIELDS]
