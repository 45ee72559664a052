# Needs api/call.pxi, calibration/directions.pxi.
#
# A stream's values and overrides for one step, read and checked without Python. Whatever is
# unusual or doubtful is left to Stream._update, which also words the errors.

cdef inline bint is_double(object item) except -1:
    return isinstance(item, float) or type(item) is int and abs(item) < 1e15


cdef bint read_values(object y, double* to, idx m) except -1:
    """Copy y if it is m doubles in one of the usual forms."""
    cdef idx j
    cdef cnp.ndarray values
    if type(y) is cnp.ndarray:
        values = y
        if values.ndim != 1 or values.shape[0] != m:
            return False
        if cnp.PyArray_TYPE(values) != cnp.NPY_DOUBLE or not cnp.PyArray_ISNOTSWAPPED(values):
            return False
        for j in range(m):
            memcpy(to + j, cnp.PyArray_BYTES(values) + j * values.strides[0], sizeof(double))
        return True
    if m == 1 and is_double(y):
        to[0] = y
        return True
    if (type(y) is not list and type(y) is not tuple) or len(y) != m:
        return False
    for j in range(m):
        if not is_double(y[j]):
            return False
        to[j] = y[j]
    return True


cdef bint read_matrix(object given, double* to, idx rows, idx columns) except -1:
    """Copy a matrix in one of the usual forms. A number is that multiple of the identity."""
    cdef idx i
    cdef cnp.ndarray values
    if is_double(given):
        for i in range(rows * columns):
            to[i] = <double>given if i % (columns + 1) == 0 else 0
        return rows == columns
    if type(given) is list and len(given) == rows:
        for i in range(rows):
            if not read_values(given[i], to + i * columns, columns):
                return False
        return True
    if type(given) is not cnp.ndarray:
        return False
    values = given
    if values.ndim != 2 or values.shape[0] != rows or values.shape[1] != columns:
        return False
    if cnp.PyArray_TYPE(values) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(values):
        if not cnp.PyArray_ISINTEGER(values) and not cnp.PyArray_ISFLOAT(values):
            return False
        values = values.astype(float, "C")
    memcpy(to, cnp.PyArray_DATA(values), rows * columns * sizeof(double))
    return True


cdef bint read_offset(object given, double* to, idx size) except -1:
    cdef idx i
    if not is_double(given):
        return read_values(given, to, size)
    for i in range(size):
        to[i] = given
    return True


cdef bint is_covariance(double* C, idx n, double* L) noexcept nogil:
    """Whether C clearly is one; it is then made exactly symmetric. L is scratch.

    That is if C, with a little added to its variances, has a factor L D L'.
    """
    cdef idx i, j, k
    cdef double value
    for i in range(n):
        for j in range(i + 1):
            value = C[i * n + j]
            if value != C[j * n + i]:
                if not fabs(value - C[j * n + i]) <= 1e-9 * sqrt(C[i * n + i]) * sqrt(C[j * n + j]):
                    return False
                value = C[i * n + j] = C[j * n + i] = 0.5 * value + 0.5 * C[j * n + i]
            if i == j:
                value *= 1 + 1e-10
            for k in range(j):  # The upper triangle holds L D.
                value -= L[i * n + k] * L[k * n + j]
            if value != 0 and not (value if i == j else L[j * n + j]) > 0:
                return False
            L[j * n + i] = value
            if j < i:
                L[i * n + j] = value / L[j * n + j] if value != 0 else 0
    return True


cdef class OverrideReader:
    """For one stream. _stream/overriding.py makes its tables."""

    cdef Overrides read
    cdef idx n, m
    cdef idx first[MODEL_ARRAYS + 1]  # where each array begins in the tables
    cdef dict places
    cdef cnp.ndarray least, most, own, powers, values, scratch
    cdef double dt  # the model's own; 0 if it has none

    def __init__(self, names, idx n, idx m, least, most, own, powers, double dt):
        self.n, self.m, self.dt = n, m, dt
        self.places = {name: i for i, name in enumerate(names) if name}
        for i, size in enumerate((n * n, m * n, n * n, m * m, n, m)):
            self.first[i + 1] = self.first[i] + size
        if not 0 <= powers.min() <= powers.max() <= 2 * MOST_ORDER + 1:
            raise ValueError("The model is not kinematic.")
        self.least, self.most, self.own, self.powers = least, most, own, powers
        self.values, self.scratch = room_for(len(least)), room_for(max(n, m) ** 2)

    cdef bint accept(self, idx which) except -1:
        """Use the array that has been read, if it lies within its limits."""
        cdef idx i, first = self.first[which]
        cdef double* values = <double*>cnp.PyArray_DATA(self.values)
        cdef const double* least = <double*>cnp.PyArray_DATA(self.least)
        cdef const double* most = <double*>cnp.PyArray_DATA(self.most)
        for i in range(first, self.first[which + 1]):
            if not least[i] <= values[i] <= most[i]:
                return False
        self.read.arrays[which] = values + first
        return True

    cdef bint stretch(self, object dt) except -1:
        """F, Q and c of a kinematic model: each entry goes with a power of the step's length."""
        cdef idx i, which
        cdef double factors[2 * MOST_ORDER + 2]
        cdef double* values = <double*>cnp.PyArray_DATA(self.values)
        cdef const double* own = <double*>cnp.PyArray_DATA(self.own)
        cdef const double* powers = <double*>cnp.PyArray_DATA(self.powers)
        if not (self.dt and is_double(dt) and <double>dt >= 0):
            return False
        factors[0], factors[1] = 1, <double>dt / self.dt
        for i in range(2, 2 * MOST_ORDER + 2):
            factors[i] = factors[i - 1] * factors[1]
        for which in (F_ARRAY, Q_ARRAY, C_ARRAY):
            for i in range(self.first[which], self.first[which + 1]):
                values[i] = own[i] * factors[<idx>powers[i]]
            if self.read.arrays[which] != NULL or not self.accept(which):
                return False
        return True

    cdef bint take(self, dict overrides) except -1:
        """Fill `read`, or return False."""
        cdef idx which, size
        cdef double* to
        cdef bint usual
        memset(&self.read, 0, sizeof(Overrides))
        for name, given in overrides.items():
            which = self.places.get(name, -1)
            if which < 0:
                if name != "dt" or not self.stretch(given):
                    return False
                continue
            to = <double*>cnp.PyArray_DATA(self.values) + self.first[which]
            size = self.n if which in (F_ARRAY, Q_ARRAY, C_ARRAY) else self.m
            if which in (C_ARRAY, D_ARRAY):
                usual = read_offset(given, to, size)
            elif which == H_ARRAY:
                usual = read_matrix(given, to, size, self.n) or (
                    size == 1 and read_values(given, to, self.n)
                )
            else:
                usual = read_matrix(given, to, size, size)
            if not usual or self.read.arrays[which] != NULL or not self.accept(which):
                return False
            if which in (Q_ARRAY, R_ARRAY):
                if not is_covariance(to, size, <double*>cnp.PyArray_DATA(self.scratch)):
                    return False
        return True
