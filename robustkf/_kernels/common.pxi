# Needs no other file.
#
# What every unit that filters includes first.

include "api/call.pxi"
include "api/export.pxi"
include "simd/lanes.pxi"
include "simd/arena.pxi"
include "simd/tiles.pxi"
include "gaussian/algebra.pxi"
include "gaussian/reduction.pxi"
include "gaussian/sandwich.pxi"
include "gaussian/belief.pxi"
include "gaussian/journal.pxi"
include "dynamics/affine.pxi"
include "gaussian/refactor.pxi"
include "gaussian/diffuse.pxi"
include "gaussian/spread.pxi"
include "gaussian/recursion.pxi"
include "rules/rule.pxi"
