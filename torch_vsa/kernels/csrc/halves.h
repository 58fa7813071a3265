/* Converts 16-bit floats to and from float32, rounding to nearest even. The code has no branches,
 * so that loops over it vectorise. */
#ifndef TORCH_VSA_HALVES_H
#define TORCH_VSA_HALVES_H

#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

INLINE float from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

INLINE uint32_t to_bits(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

INLINE float from_bfloat16(uint16_t half) { return from_bits((uint32_t)half << 16); }

INLINE uint16_t to_bfloat16(float value) {
    uint32_t bits = to_bits(value);
    uint32_t rounded = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
    return (uint16_t)(value != value ? 0x7fc0 : rounded);
}

INLINE float from_float16(uint16_t half) {
    int32_t magnitude = half & 0x7fff;
    uint32_t bits = ((uint32_t)magnitude << 13) + (112u << 23); /* exponent bias 15 -> 127 */
    uint32_t subnormal = to_bits((float)magnitude * 0x1p-24f);
    bits = magnitude >= 0x7c00 ? bits | 0x7f800000 : bits;
    bits = magnitude < 0x0400 ? subnormal : bits;
    return from_bits(bits | (uint32_t)(half & 0x8000) << 16);
}

INLINE uint16_t to_float16(float value) {
    uint32_t bits = to_bits(value), magnitude = bits & 0x7fffffff;
    uint32_t half = (magnitude - (112u << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13;
    /* Floats just above 0.5 are 2^-24 apart, like float16's subnormals, so adding 0.5 rounds the
     * value correctly. */
    uint32_t subnormal = to_bits(from_bits(magnitude) + 0.5f) - to_bits(0.5f);
    half = magnitude < 0x38800000 ? subnormal : half;
    half = magnitude >= 0x47800000 ? 0x7c00 : half;
    half = magnitude > 0x7f800000 ? 0x7e00 : half;
    return (uint16_t)(half | (bits >> 16 & 0x8000));
}

#endif
