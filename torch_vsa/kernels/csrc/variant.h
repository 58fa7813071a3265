/* One variant of the kernel, for one instruction set and precision.
 *
 * The including file defines VARIANT (a suffix for names), TARGET, REAL, DTYPE and LANES. It may
 * also define OCTONIONS, a function that replaces the tiles for blocks of 8, and OCTONIONS_APART,
 * which does so for short rows whose results do not lie end to end. */
#define NAME(name) JOIN(name##_, VARIANT)

#include "tiles.h"
#include "keys.h"
#include "scan.h"
#include "scores.h"
#include "posterior.h"
#include "copying.h"
#include "pieces.h"
#include "edges.h"
#include "panels.h"

static const Variant NAME(variant) = {
    .lanes = LANES,
    .pieces = NAME(pieces),
    .weigh = NAME(weigh),
    .panels = NAME(panels),
    .store_tensor = NAME(store_tensor),
    .add_shares = NAME(add_shares),
    .sum_row = NAME(sum_row),
    .score_row = NAME(score_row),
    .rescale = NAME(rescale),
    .scan_forward = NAME(scan_forward),
    .scan_backward = NAME(scan_backward),
};

#undef STRIP_REGISTERS
#undef Vector
#undef NAME
#undef VARIANT
#undef REAL
#undef DTYPE
#undef LANES
#undef OCTONIONS
#undef OCTONIONS_APART
