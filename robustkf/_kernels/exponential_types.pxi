# Exponential smoothing: the constants and structures that its other parts share.

# The modules of exponential/ list these choices in the same order.
cdef enum:
    es_SIMPLE, es_DOUBLE, es_HOLT, es_GENERAL, es_WINTERS
cdef enum:
    es_CLASSICAL, es_HUBER, es_WELSCH, es_MODIFIED
cdef enum:
    es_BOUNDED, es_ABSOLUTE, es_KNOWN
cdef enum:
    es_ADDITIVE, es_MULTIPLICATIVE, es_EITHER
cdef enum:
    es_LEVEL, es_SLOPE, es_SEASON, es_FITTED, es_SCALE, es_WEIGHT, es_OUTLIER, es_COEFFICIENTS
    es_FIELDS
cdef enum:
    # A series' setup: four parameters, then these. The state takes n places; M follows it if the
    # basis is more than a level and a slope.
    es_IS_PRODUCT = 4
    es_BEGIN, es_START_SCALE, es_START_STATE

cdef extern from *:
    """
    #define es_BOUND 2.5                   /* the scale sees errors up to this many scales */
    #define es_BOUNDED_MEAN 0.793876286445 /* E min(|Z|, es_BOUND) */
    #define es_PATIENCE 5.0                /* errors in a row past es_BOUND that mean a change */
    #define es_FLAGGED 3.5                 /* scales from which an error is an outlier */
    #define es_ROUNDING 1.4e-14            /* the least scale, as a share of the fitted value */
    #define es_TINY 1e-300                 /* keeps 0 / 0 out of a series of zeros */
    #define es_FADED 1e-100                /* total weight at which discounting stops */
    """
    const double es_BOUND, es_BOUNDED_MEAN, es_PATIENCE, es_FLAGGED, es_ROUNDING, es_TINY, es_FADED


cdef struct es_Plan:
    int method, psi, scaling, seasonal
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
    vec* work  # n (n + 1), for es_general
    vec* spare  # size


cdef struct es_Tile:
    vec* values  # NULL for a field that is not kept
    # The part of an array that will be copied next, in bytes. The loop asks for it bit by bit:
    # so many short rows are more than the processor fetches ahead by itself.
    size_t next, series, step


cdef struct es_Track:
    vec scale
    vec run, least  # how many errors in a row were far out, and the smallest of them
    vec count, peak  # observed values, and the largest in size
    vec cost, powers  # a sum; or a product, as mantissa and exponent
    vec age  # steps since the series began
    vec p[4]
    vec* setup
    vec* x  # (size,)
    vec* settled  # x as it was `lags` steps ago
    vec* recent  # the values since then, newest first
    es_Tile y
    es_Tile out[<int>es_FIELDS]
