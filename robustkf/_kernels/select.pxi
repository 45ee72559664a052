# Needs no other file.
#
# Order statistics without sorting.

cdef inline idx gather_low(double* a, idx first, idx end, double pivot, bint ties) noexcept nogil:
    """Move what is below the pivot, or equal too, to the front; return its end. No branches."""
    cdef idx i, split = first
    cdef double value
    for i in range(first, end):
        value, a[i] = a[i], a[split]
        a[split] = value
        split += not value > pivot if ties else value < pivot
    return split


cdef inline double middle_of_three(double a, double b, double c) noexcept nogil:
    return max(min(a, b), min(max(a, b), c))


cdef double select_rank(double* a, idx count, idx rank) noexcept nogil:
    """Reorder `a` around its element of this rank, and return it."""
    cdef idx split, first = 0, end = count
    cdef double pivot
    while end - first > 1:
        split = (end - first) // 4
        pivot = middle_of_three(a[first + split], a[rank], a[end - 1 - split])
        split = gather_low(a, first, end, pivot, False)
        if rank < split:
            end = split
        elif split > first:
            first = split
        else:  # The pivot is the least.
            first = gather_low(a, first, end, pivot, True)
            if rank < first:
                break
    return a[rank]
