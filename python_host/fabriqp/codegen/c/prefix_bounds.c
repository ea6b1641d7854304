/* Bound propagation. It settles many whole variables, and so many rows, for less than one step of a solve.
 * Every bound is rounded outwards, so the box holds each point that meets the rows exactly. */
#include "prefix_miqp.h"

#define PASSES 3

typedef enum { UNCHANGED, NARROWED, EMPTY } effect;

/* Lower a ceiling or raise a floor to the limit, which for a whole variable is rounded. */
static effect confine(workspace *w, int j, real limit, real doubt, int upper)
{
    if (w->problem->kind[j] != REAL)
        limit = upper ? round_down(limit + doubt) : -round_down(doubt - limit);
    if (!IS_LIMIT(limit) || (upper ? limit >= w->ceiling[j] : limit <= w->floor[j]))
        return UNCHANGED;
    if (upper)
        w->ceiling[j] = MAX(limit, w->floor[j]);
    else
        w->floor[j] = MIN(limit, w->ceiling[j]);
    return w->problem->kind[j] != REAL ? NARROWED : UNCHANGED;
}

/* Narrow the variables of a row so that `sign` times it can stay below `room`.
 * NARROWED means that a whole variable was. */
static effect narrow(workspace *w, int row, real sign, real room)
{
    const sparse *A = &w->problem->A;
    const long first = A->start[row], end = A->start[row + 1];
    real size = ABS(room), widest = 0, tolerance;
    int open = -1; /* the one variable that has no bound on the side that matters */
    effect result = UNCHANGED;
    for (long k = first; k < end; k++) {
        const int j = A->column[k];
        const real factor = sign * A->value.high[k], side = factor > 0 ? w->floor[j] : w->ceiling[j];
        const real swing = ABS(factor) * (w->ceiling[j] - w->floor[j]);
        widest = MAX(widest, swing);
        if (IS_LIMIT(side))
            room -= factor * side, size += ABS(factor * side);
        else if (open < 0)
            open = j;
        else
            return UNCHANGED;
    }
    /* A term is rounded as it is stored, multiplied and added, and so is the quotient below. */
    room += EPSILON * ((real)(end - first + 8) / 2 * size + w->doubt[row]);
    tolerance = TOLERANCE * w->problem->unit[row] + 4 * EPSILON * w->size[row];
    if (open < 0) {
        if (room >= widest)
            return UNCHANGED;
        if (room < -tolerance)
            return EMPTY;
        room = MAX(room, 0);
    }
    for (long k = first; k < end; k++) {
        const int j = A->column[k];
        const real factor = sign * A->value.high[k], side = factor > 0 ? w->floor[j] : w->ceiling[j];
        if (open < 0 ? ABS(factor) * (w->ceiling[j] - w->floor[j]) > room : j == open)
            if (confine(w, j, (open < 0 ? side : 0) + room / factor, tolerance / ABS(factor), factor > 0))
                result = NARROWED;
    }
    return result;
}

int prefix_propagate(workspace *w)
{
    effect found = NARROWED;
    for (int pass = 0; pass < PASSES && found == NARROWED; pass++) {
        found = UNCHANGED;
        for (int place = 0; place < w->live; place++) {
            const int row = w->rows[place];
            const effect above = w->binding[row] & UPPER ? narrow(w, row, 1, w->hi[row].high) : UNCHANGED;
            const effect below = w->binding[row] & LOWER ? narrow(w, row, -1, -w->lo[row].high) : UNCHANGED;
            if (above == EMPTY || below == EMPTY)
                return 0;
            if (above == NARROWED || below == NARROWED)
                found = NARROWED;
        }
    }
    return 1;
}

/* This gives a slack with a price the bound that it lacks, so that its slope need not be cancelled. */
void prefix_bound_by_cost(workspace *w, real spare)
{
    const miqp *p = w->problem;
    for (int j = 0; j < p->variables && IS_LIMIT(spare); j++) {
        const real slope = w->c[j].high + w->c[j].low, price = ABS(slope) - error_of(&w->c[j]);
        if (price > ABS(slope) / 2 && p->kind[j] == REAL && p->curvature[j] >= 0) {
            const real side = slope > 0 ? w->root_lo[j] : w->root_hi[j];
            const real reach = 2 * (MAX(spare, 0) / price + EPSILON * ABS(side)); /* ample for its rounding */
            if (slope > 0)
                w->root_hi[j] = MIN(w->root_hi[j], side + reach);
            else
                w->root_lo[j] = MAX(w->root_lo[j], side - reach);
        }
    }
}

/* The sides that a point of the box can pass. This only saves time: a point is kept if it meets every row. */
static int sides_that_bind(const workspace *w, int row)
{
    const sparse *A = &w->problem->A;
    real least = 0, most = 0;
    for (long k = A->start[row], end = A->start[row + 1]; k < end; k++) {
        const int j = A->column[k];
        const real factor = A->value.high[k];
        const real low = factor > 0 ? w->floor[j] : w->ceiling[j];
        const real high = factor > 0 ? w->ceiling[j] : w->floor[j];
        least = IS_LIMIT(low) ? least + factor * low : -NO_LIMIT;
        most = IS_LIMIT(high) ? most + factor * high : NO_LIMIT;
    }
    return w->binding[row] & ((least <= w->lo[row].high) * LOWER | (most >= w->hi[row].high) * UPPER);
}

/* Whether a row's own sides leave it no value. */
static int crossed(const workspace *w, int row)
{
    const pair lo = w->lo[row], hi = w->hi[row];
    const real rounding = 2 * EPSILON * (w->doubt[row] + ABS(lo.low) + ABS(hi.low));
    return difference(lo, hi) > TOLERANCE * w->problem->unit[row] + rounding || lo.high >= (real)1e20 ||
           hi.high <= (real)-1e20;
}

int prefix_presolve(workspace *w)
{
    const miqp *p = w->problem;
    w->live = 0;
    for (int i = 0; i < p->rows; i++) {
        pair *lo = &w->lo[i], *hi = &w->hi[i];
        if (i < p->variables && p->kind[i] != REAL) {
            *lo = single(-round_down(TOLERANCE / 2 - lo->high));
            *hi = single(round_down(hi->high + TOLERANCE / 2));
        }
        if (crossed(w, i))
            return 0;
        w->binding[i] = (unsigned char)(IS_LIMIT(lo->high) * LOWER | IS_LIMIT(hi->high) * UPPER);
        if (i < p->variables) {
            w->floor[i] = lo->high - (lo->low < 0 ? EPSILON * ABS(lo->high) : 0);
            w->ceiling[i] = hi->high + (hi->low > 0 ? EPSILON * ABS(hi->high) : 0);
        } else
            w->rows[w->live++] = (entry)i;
    }
    if (!prefix_propagate(w))
        return 0;
    for (int j = 0; j < p->variables; j++)
        w->root_lo[j] = w->floor[j], w->root_hi[j] = w->ceiling[j];
    w->live = 0;
    for (int i = p->variables; i < p->rows; i++)
        if ((w->binding[i] = (unsigned char)sides_that_bind(w, i)))
            w->rows[w->live++] = (entry)i;
    return 1;
}
