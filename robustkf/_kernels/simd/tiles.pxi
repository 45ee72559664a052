# Needs api/call.pxi, simd/lanes.pxi.
#
# Moving values between NumPy's arrays, one series a row, and tiles, one series a lane.

cdef struct Rows:
    # The series in a vector's lanes.
    idx first, count


cdef inline char* address(const Array* a, idx series, idx t) noexcept nogil:
    if CHECKED and ((a.series and not 0 <= series < a.rows) or (a.step and not 0 <= t < a.steps)):
        abort()
    return a.data + series * a.series + t * a.step


cdef inline bint is_packed(const Array* a, idx steps) noexcept nogil:
    """Whether each series' part of a tile is one run of doubles."""
    return a.kind == b"d" and a.item == 8 and (steps == 1 or a.step == 8 * a.width)


cdef void load_tile(vec* tile, const Array* a, Rows rows, idx t, idx steps) noexcept nogil:
    """tile[step, item] <- these rows from step t on. Spare lanes repeat the last row."""
    cdef idx first = rows.first, count = rows.count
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


cdef bint is_blank(const Array* a, Rows rows, idx t, idx steps) noexcept nogil:
    """True only if this part of an array of flags has none set. It is quicker than loading it."""
    cdef idx lane, size = steps * a.width
    cdef const char* row
    if a.kind != b"?" or a.item != 1 or a.step != a.width:
        return False
    for lane in range(rows.count):
        row = address(a, rows.first + lane, t)
        if row[0] or memcmp(row, row + 1, size - 1):
            return False
    return True


cdef void store_tile(const Array* a, const vec* tile, Rows rows, idx t, idx steps) noexcept nogil:
    """The reverse of load_tile, into float64 or bool. Spare lanes are left out."""
    cdef idx first = rows.first, count = rows.count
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
    if LANES > 1:
        for line in range((width * LANES + 7) >> 3):
            prefetch(<void*>(start + 64 * line))
