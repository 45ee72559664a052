# Needs common.pxi, rules/trial.pxi.
#
# The validation gate: a value beyond the limit counts as missing.

cdef void gate_lay_out(void* memory, Setup* setup) noexcept nogil:
    lay_out_trial(<Trial*>memory, setup)


cdef Verdict gate_correct(void* memory, Step* step) noexcept nogil:
    cdef idx j
    cdef Tried tried = try_classical(<Trial*>memory, step)
    for j in range(step.model.H.rows):
        step.gains.seen[j] = only(~tried.outlier, step.gains.seen[j])
    return correct_with(<Trial*>memory, tried, step, step.model.R)


cdef Rule* gate = new_rule("gate", sizeof(Trial), gate_lay_out)
gate.correct = gate_correct
