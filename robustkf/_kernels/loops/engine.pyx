"""The unit that drives a run: it lays out memory, moves tiles, keeps the tape, and smooths."""

include "common.pxi"
include "dynamics/table.pxi"
include "loops/work.pxi"
include "loops/layout.pxi"
include "loops/inputs.pxi"
include "loops/reports.pxi"
include "loops/tape.pxi"
include "loops/forward.pxi"
include "loops/linked.pxi"
include "loops/partial.pxi"
include "loops/unfactor.pxi"
include "loops/augmented.pxi"
include "loops/unknowns.pxi"
include "loops/smoother.pxi"
include "loops/single.pxi"
include "loops/segments.pxi"
include "loops/state.pxi"
include "loops/stepping.pxi"


cdef void estimate(Call* call) noexcept nogil:
    """Filter or smooth the call's series."""
    cdef Work work
    if start_work(&work, call):
        run_series(&work, call.first, call.end)
        end_work(&work)


cdef void describe(Call* call) noexcept nogil:
    """Reply with the sizes that a run would have: of its memory, its tape and its state's parts."""
    cdef Work work
    cdef idx i
    plan_work(&work, call)
    reply(call, "bytes", work.arena.used * sizeof(vec))
    reply(call, "tile_steps", TILE)
    reply(call, "record_size", record_size(&work))
    reply(call, "belief_size", belief_size(work.problem.n))
    for i in range(work.groups[0].part_count):
        reply(call, work.groups[0].parts[i].part.name, work.groups[0].parts[i].part.size)


cdef void record(Call* call) noexcept nogil:
    """Fill `tape`, and `tape_beliefs`, which has room for one belief a tile and two more."""
    cdef Work work
    if not start_work(&work, call):
        return
    cdef const Array* records = output_array(call, "tape", record_size(&work))
    cdef const Array* beliefs = output_array(call, "tape_beliefs", belief_size(work.problem.n))
    if running(&work):
        reply(call, "length", record_tape(&work, records, beliefs))
        reply(call, "settled", work.tape.settled)
    end_work(&work)


export("estimate", <void*>estimate)
export("describe", <void*>describe)
if LANES == 1:
    export("record", <void*>record)
