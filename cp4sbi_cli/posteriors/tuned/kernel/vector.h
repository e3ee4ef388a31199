/* Elementary functions on vectors of LANES floats, good to a few units in the last place.
 *
 * MAX and MIN return their second argument if either is NaN; the data go second, so NaN survives.
 */

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t mask __attribute__((vector_size(4 * LANES)));
typedef uint32_t bits __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline)) TARGET

#define LN_2 0.69314718f
#define LOG2_E 1.44269504f

INLINE vec splat(float value) { return value - (vec){0}; }

INLINE vec choose(mask where, vec yes, vec no) {
    return (vec)((where & (mask)yes) | (~where & (mask)no));
}

INLINE vec magnitude(vec x) { return (vec)((bits)x & 0x7fffffff); }

INLINE vec rectified(vec x) { return MAX(splat(0), x); }

/* 2^x for |x| <= 125. */
INLINE vec power_of_two(vec x) {
    /* Adding this leaves the nearest integer, plus the exponent's bias, in the lowest bits. */
    const float rounder = 0x1.8p23f + 127;
    vec rounded = x + rounder;
    vec f = x - (rounded - rounder);
    /* A minimax fit of 2^f on [-1/2, 1/2], with a relative error of 9e-8. */
    vec tail = 0.055507337f + f * (0.0096715129f + f * 0.0013264727f);
    vec p = 1 + f * (0.69314698f + f * (0.24022242f + f * tail));
    return p * (vec)((bits)rounded << 23);
}

/* e^x for x <= 0. It stops at 2^-60: smaller values matter nowhere, and subnormals are slow. */
INLINE vec exp_of_negative(vec x) { return power_of_two(MAX(splat(-60), x * LOG2_E)); }

/* The error is absolute, 2e-7, like that of the sums which go in. */
INLINE vec tanh_of(vec x) {
    vec doubled = MIN(splat(60), MAX(splat(-60), x * (2 * LOG2_E)));
    return 1 - 2 / (power_of_two(doubled) + 1);
}

/* log(1 + x) = 2 atanh(x / (2 + x)), by its series, for -1/2 <= x <= 1. */
INLINE vec log_one_plus(vec x) {
    vec s = x / (2 + x), q = s * s;
    vec tail = 2 / 7.f + q * (2 / 9.f + q * (2 / 11.f + q * (2 / 13.f)));
    return s * (2 + q * (2 / 3.f + q * (2 / 5.f + q * tail)));
}

/* For positive x. */
INLINE vec log_of(vec x) {
    /* power_of_two's rounding in reverse: GCC cannot convert integer vectors before version 9. */
    vec exponent = (vec)(((mask)x >> 23) + (mask)splat(0x1.8p23f)) - (0x1.8p23f + 127);
    vec mantissa = (vec)(((bits)x & 0x007fffff) | 0x3f800000);
    /* x - x is NaN for NaN and infinity, whose bits would otherwise read as numbers. */
    return exponent * LN_2 + log_one_plus(mantissa - 1) + (x - x);
}

INLINE vec softplus(vec x) { return rectified(x) + log_one_plus(exp_of_negative(-magnitude(x))); }
