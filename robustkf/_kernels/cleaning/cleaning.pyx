"""The unit of `clean`: the steps that must walk along a series. robustkf/_clean/ joins them up.

Each step takes one series at a time. Where lanes are used, they hold candidates.
"""

include "api/call.pxi"
include "api/export.pxi"
include "simd/lanes.pxi"
include "select.pxi"
include "cleaning/series.pxi"
include "cleaning/codes.pxi"
include "cleaning/nature.pxi"
include "cleaning/counter.pxi"
include "cleaning/neighbours.pxi"
include "cleaning/roughness.pxi"
include "cleaning/pardon.pxi"
include "cleaning/period.pxi"
include "cleaning/season.pxi"
include "cleaning/search.pxi"
include "cleaning/gaps.pxi"
include "cleaning/repair.pxi"


cdef void apply(Call* call) noexcept nogil:
    """Run the call's `step` on each of its series."""
    cdef const Step* step = <const Step*>required(call, "step", IS_KERNEL).pointer
    cdef Series series = Series(call, 0, <idx>number(call, "length"), NULL)
    if call.failure.ending != FINE:
        return
    series.room = <double*>malloc((step.rows * series.length + 64) * sizeof(double))
    if series.room == NULL:
        call.failure.ending = NO_MEMORY
        return
    series.index = call.first
    while series.index < call.end and call.failure.ending == FINE:
        step.run(&series)
        series.index += 1
    free(series.room)


export("apply", <void*>apply)
add_step("codes", find_codes, 0)
add_step("nature", find_nature, 1)
add_step("counter", find_counter, 1)
add_step("bridge", bridge, 0)
add_step("steps", step_sizes, 1)
add_step("drift", drift, 3)
add_step("median", running_median, 2)
add_step("roughness", roughness, MOMENT_ROWS)
add_step("echo", echo, 0)
add_step("pardon", pardon, 0)
add_step("period", find_period, 1)
add_step("season", season, SEASON_ROWS)
add_step("search", search, 0)
add_step("tame", tame_gaps, 0)
add_step("straighten", straighten_gaps, 0)
add_step("repair", repair, 0)
