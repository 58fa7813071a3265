/* Rescales a block that is zero, tiny, huge or not finite, by the same steps as _keys.py. */
#ifndef TORCH_VSA_EXTREMES_H
#define TORCH_VSA_EXTREMES_H

#include <float.h>
#include <tgmath.h>

#include "product.h"

/* Whether a sum of squares is far from overflow, and from losing digits to underflow. */
#define MODERATE(value) (((value) > 1e-28f) & ((value) < 1e28f))

static void rescale_with_care(const Rescaling *r, double *block, int size) {
    double gain = r->gains[__builtin_ctz(size)], deviation = sqrt(r->noise);
    double tiny = r->dtype == FLOAT64 ? DBL_MIN : FLT_MIN, peak = deviation / gain, energy = 0;
    for (int k = 0; k < size; k++)
        if (fabs(block[k]) > peak || isnan(block[k])) peak = fabs(block[k]);
    if (peak < (r->inverse ? tiny / (gain * gain) : tiny)) {
        for (int k = 0; k < size; k++) block[k] = r->inverse || k ? 0 : 1 / gain;
        return;
    }
    for (int k = 0; k < size; k++) {
        block[k] /= peak;
        energy += block[k] * block[k];
    }
    double divisor = gain * gain * energy + (deviation / peak) * (deviation / peak);
    for (int k = 0; k < size; k++)
        block[k] = r->inverse ? block[k] / divisor / peak : block[k] / sqrt(energy) / gain;
}

#endif
