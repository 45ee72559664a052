# Moving values between NumPy's arrays, one series a row, and tiles, one series a lane.

cdef struct Array:
    # Values by (series, step, item). Strides are in bytes; 0 means that the axis is shared.
    char* data  # NULL for an array that was not given
    idx series, step, item
    idx rows, steps, width
    char kind  # b"d" float64, b"f" float32, b"?" bool


cdef int view(Array* a, cnp.ndarray values, bint writable) except -1:
    """Describe an aligned array of 3 axes, or None. The caller keeps the array alive."""
    memset(a, 0, sizeof(Array))
    if values is None:
        return 0
    cdef int kind = cnp.PyArray_TYPE(values)
    if not (
        values.ndim == 3 and kind in (cnp.NPY_DOUBLE, cnp.NPY_FLOAT, cnp.NPY_BOOL)
        and (cnp.PyArray_ISBEHAVED(values) if writable else cnp.PyArray_ISBEHAVED_RO(values))
    ):
        raise TypeError("the core takes aligned float or bool arrays of 3 axes")
    a.data = cnp.PyArray_BYTES(values)
    a.kind = b"d" if kind == cnp.NPY_DOUBLE else b"f" if kind == cnp.NPY_FLOAT else b"?"
    a.rows, a.steps, a.width = values.shape[0], values.shape[1], values.shape[2]
    a.series = values.strides[0] if a.rows > 1 else 0
    a.step = values.strides[1] if a.steps > 1 else 0
    a.item = values.strides[2] if a.width > 1 else cnp.PyArray_ITEMSIZE(values)
    return 0


cdef inline char* address(const Array* a, idx series, idx t) noexcept nogil:
    if CHECKED and ((a.series and not 0 <= series < a.rows) or (a.step and not 0 <= t < a.steps)):
        abort()
    return a.data + series * a.series + t * a.step


cdef inline bint is_packed(const Array* a, idx steps) noexcept nogil:
    """Whether each series' part of a tile is one run of doubles."""
    return a.kind == b"d" and a.item == 8 and (steps == 1 or a.step == 8 * a.width)


cdef void load_tile(
    vec* tile, const Array* a, idx first, idx count, idx t, idx steps
) noexcept nogil:
    """tile[step, item] <- `count` series from `first`. Spare lanes repeat the last series."""
    cdef idx lane, s, i, done = 0, width = a.width, total = steps * a.width
    cdef const char* row = address(a, first, t)
    cdef const char* cell
    cdef double* to
    if CHECKED:
        address(a, first + count - 1, t + steps - 1)
    if LANES == 1 and total > 8 and is_packed(a, steps):
        memcpy(tile, row, 8 * total)
        return
    if is_packed(a, steps):
        if count == LANES:
            while done + LANES <= total:
                transpose(lanes_of(tile + done), LANES, <double*>row + done, a.series // 8)
                done += LANES
        if done < total:
            for lane in range(LANES):
                cell = row + min(lane, count - 1) * a.series
                for i in range(done, total):
                    lanes_of(tile + i)[lane] = (<double*>cell)[i]
        return
    for s in range(steps):
        for i in range(width):
            cell = row + s * a.step + i * a.item
            to = lanes_of(tile + s * width + i)
            if a.kind == b"d" and a.series == 0:
                tile[s * width + i] = splat((<double*>cell)[0])
            elif a.kind == b"d":
                for lane in range(LANES):
                    to[lane] = (<double*>(cell + min(lane, count - 1) * a.series))[0]
            elif a.kind == b"f":
                for lane in range(LANES):
                    to[lane] = (<float*>(cell + min(lane, count - 1) * a.series))[0]
            else:
                for lane in range(LANES):
                    to[lane] = cell[min(lane, count - 1) * a.series] != 0


cdef void store_tile(
    const Array* a, const vec* tile, idx first, idx count, idx t, idx steps
) noexcept nogil:
    """The reverse of load_tile, into float64 or bool. Spare lanes are left out."""
    cdef idx lane, s, i, done = 0, width = a.width, total = steps * a.width
    cdef idx series = a.series, step = a.step, item = a.item
    cdef char* row = address(a, first, t)
    cdef char* cell
    if CHECKED:
        address(a, first + count - 1, t + steps - 1)
    if LANES == 1 and is_packed(a, steps):
        memcpy(row, tile, 8 * total)
        return
    if is_packed(a, steps):
        if count == LANES:
            while done + LANES <= total:
                transpose(<double*>row + done, series // 8, lanes_of(tile + done), LANES)
                done += LANES
        for lane in range(count):
            for i in range(done, total):
                (<double*>(row + lane * series))[i] = lanes_of(tile + i)[lane]
        return
    for lane in range(count):
        for i in range(width):
            cell = row + lane * series + i * item
            if a.kind == b"d":
                for s in range(steps):
                    (<double*>(cell + s * step))[0] = lanes_of(tile + s * width + i)[lane]
            else:
                for s in range(steps):
                    cell[s * step] = lanes_of(tile + s * width + i)[lane] != 0


cdef inline void fetch_ahead(
    const Array* a, idx first, idx t, idx s, idx width
) noexcept nogil:
    """Ask the memory for step s's share of the tile at t, while the step before it computes."""
    cdef idx line, lane = s & (LANES - 1)
    cdef size_t start = <size_t>a.data + (first + lane) * a.series + (t + s - lane) * a.step
    for line in range((width * LANES + 7) >> 3 if LANES > 1 else 0):
        prefetch(<void*>(start + 64 * line))


cdef struct Arena:
    # Working memory, handed out piece by piece. A first pass with base NULL only measures.
    void* allocation
    vec* base
    idx used


cdef inline vec* take(Arena* arena, idx count) noexcept nogil:
    cdef vec* piece = arena.base + arena.used if arena.base != NULL else NULL
    arena.used += count
    return piece


cdef bint reserve(Arena* arena) noexcept nogil:
    """Allocate what the first pass measured, uninitialised, and rewind. free(allocation) later."""
    arena.allocation = malloc(arena.used * sizeof(vec) + 64)
    arena.base = <vec*>((<size_t>arena.allocation + 63) & ~<size_t>63)
    arena.used = 0
    return arena.allocation != NULL


cdef inline bint interrupted(int64_t* control, idx done) noexcept nogil:
    """Report `done` more series-steps, and say whether the caller has asked to stop."""
    if control == NULL:
        return False
    shared_add(control + 1, done)
    return shared_read(control) != 0
