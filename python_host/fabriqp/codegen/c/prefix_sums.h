/* Sums of products to twice the precision of `real`, each with a bound on its own rounding.
 *
 * The exact sum and product of two numbers are those of Knuth and of Dekker (1971). */
#ifndef PREFIX_SUMS_H
#define PREFIX_SUMS_H

#include <float.h>
#include <math.h>

#include "prefix_config.h"

#ifdef __FAST_MATH__
#error "-ffast-math removes the checks for NaN and the arithmetic that the proofs rest on"
#elif FLT_EVAL_METHOD == 2 && defined __GNUC__ && !defined __STRICT_ANSI__
#error "compile with -std=c99, so that an assignment rounds away the processor's extra digits"
#elif !PREFIX_SINGLE && DBL_MANT_DIG < 53
#error "this compiler's double is a float: generate the code with --real float"
#endif

typedef prefix_real real;

#if PREFIX_SINGLE
#define EPSILON FLT_EPSILON
#define ABS fabsf
#define SQRT sqrtf
#define SPLITTER 4097
#if defined FP_FAST_FMAF || defined __ARM_FEATURE_FMA || defined __FMA__
#define FUSED fmaf
#endif
#else
#define EPSILON DBL_EPSILON
#define ABS fabs
#define SQRT sqrt
#define SPLITTER 134217729
#if defined FP_FAST_FMA || defined __aarch64__ || defined __FMA__
#define FUSED fma
#endif
#endif

/* The number high + low, where high is that number rounded. */
typedef struct {
    real high, low;
} pair;

/* The true sum is within EPSILON * doubt of high + low. `size` adds up the magnitudes of its terms. */
typedef struct {
    real high, low, doubt, size;
} sum;

static inline pair single(real value)
{
    return (pair){value, 0};
}

static inline pair negated(pair a)
{
    return (pair){-a.high, -a.low};
}

static inline real difference(pair a, pair b)
{
    return (a.high - b.high) + (a.low - b.low);
}

static inline pair exact_sum(real a, real b)
{
    const real high = a + b, part = high - a;
    return (pair){high, (a - (high - part)) + (b - part)};
}

/* A compiler may fuse a plain product with the sum that follows it, so neither way leaves it one. */
static inline pair exact_product(real a, real b)
{
#ifdef FUSED
    const real high = FUSED(a, b, 0);
    return (pair){high, FUSED(a, b, -high)};
#else
    const volatile real product = a * b, wide_a = SPLITTER * a, wide_b = SPLITTER * b;
    const real a1 = wide_a - (wide_a - a), b1 = wide_b - (wide_b - b);
    const real high = product, a2 = a - a1, b2 = b - b1;
    return (pair){high, a1 * b1 - high + a1 * b2 + a2 * b1 + a2 * b2};
#endif
}

/* A sum that starts from a number, which may itself have been rounded to a pair. */
static inline sum sum_of(pair a)
{
    return (sum){a.high, a.low, ABS(a.low), ABS(a.high)};
}

/* The four small parts suffer at most five roundings of EPSILON / 2 each, counting that of a table's entry
 * to a pair and the product of the two lows. The sixth that is charged covers the rounding of `doubt`. */
static inline void add_product(sum *s, pair a, pair b)
{
    const pair product = exact_product(a.high, b.high), total = exact_sum(s->high, product.high);
    const real left = a.low * b.high, right = a.high * b.low;
    s->high = total.high;
    s->low += total.low + product.low + left + right;
    s->doubt += 3 * (ABS(total.low) + ABS(product.low) + ABS(left) + ABS(right)) + ABS(s->low);
    s->size += ABS(product.high);
}

/* Add a number, and charge only for what is really lost. That is nothing if the terms are whole. */
static inline void add_exactly(sum *s, real term)
{
    const pair first = exact_sum(s->high, term), second = exact_sum(s->low, first.low);
    const pair total = exact_sum(first.high, second.high);
    s->high = total.high, s->low = total.low, s->doubt += 2 * ABS(second.low) / EPSILON;
}

static inline pair value_of(const sum *s)
{
    return exact_sum(s->high, s->low);
}

static inline real error_of(const sum *s)
{
    return EPSILON * s->doubt;
}

/* Add a multiple of another sum, and of its doubt. */
void prefix_add_scaled(sum *s, const sum *term, pair factor);

/* A pair that is surely not above the sum if `side` is -1, and not below it if `side` is 1. */
static inline pair beyond(const sum *s, real side)
{
    const pair value = value_of(s);
    return exact_sum(value.high, value.low + side * EPSILON * (s->doubt + ABS(value.low)));
}

#endif
