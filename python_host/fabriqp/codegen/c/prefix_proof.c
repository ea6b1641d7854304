/* The checks. They read the problem's own data, trust nothing that was proposed, and bound their rounding.
 *
 * For any z, and any multipliers y of the right signs, a point z + s of the node costs at least
 *
 *     cost(z) + y'(A z - sides) + the sum over j of (g_j s_j + curvature_j s_j^2 / 2),
 *
 * where g is the slope of the first two terms. Each term of the sum is minimised over the node's box.
 * Without the cost, a result above zero proves that the node has no point. */
#include "prefix_miqp.h"

/* No multipliers cancel a slope exactly. So towards a side that is missing, or is further than 1 / EPSILON,
 * a slope counts as none if it is this share of its terms. The second is the rounding in H itself. */
#define CANCELLED (16 * EPSILON * EPSILON)
#define CANCELLED_IN_H ((real)2.5e-13)

static const sum zero = {0, 0, 0, 0};

static table table_of(const point *z)
{
    return (table){z->high, z->low};
}

void prefix_add_scaled(sum *s, const sum *term, pair factor)
{
    const real size = s->size;
    add_product(s, value_of(term), factor);
    s->doubt += term->doubt * ABS(factor.high);
    s->size = size + term->size * ABS(factor.high);
}

void prefix_add_row(sum *total, const sparse *matrix, int row, table vector)
{
    sum s = *total;
    for (long k = matrix->start[row], end = matrix->start[row + 1]; k < end; k++)
        add_product(&s, entry_of(matrix->value, k), entry_of(vector, matrix->column[k]));
    *total = s;
}

/* Add a multiple of a row to the slope. The factor has this doubt and size. */
static void add_to_slope(workspace *w, const sparse *matrix, int row, pair factor, real doubt, real size)
{
    for (long k = matrix->start[row], end = matrix->start[row + 1]; k < end; k++) {
        const pair value = entry_of(matrix->value, k);
        sum *slope = &w->slope[matrix->column[k]];
        add_product(slope, value, factor);
        slope->doubt += ABS(value.high) * doubt, slope->size += ABS(value.high) * size;
    }
}

/* The row at z less a side, at several times the cost. The whole variables come first, and cancel a big M. */
static sum careful_excess(const workspace *w, int row, pair side, const point *z, real size)
{
    const miqp *p = w->problem;
    sum total = {-side.high, -side.low, w->doubt[row] + p->lost[row] * size, size};
    for (int whole = 1; whole >= 0; whole--)
        for (long k = p->A.start[row], end = p->A.start[row + 1]; k < end; k++) {
            const pair a = entry_of(p->A.value, k), b = at(z, p->A.column[k]);
            for (int part = 0; part < 4 && (p->kind[p->A.column[k]] != REAL) == whole; part++) {
                const pair product = exact_product(part & 1 ? a.low : a.high, part & 2 ? b.low : b.high);
                add_exactly(&total, product.high), add_exactly(&total, product.low);
            }
        }
    return total;
}

/* The row at z less one of its sides. */
static sum excess(const workspace *w, int row, int upper, const point *z)
{
    const pair side = upper ? w->hi[row] : w->lo[row];
    sum total = sum_of(negated(side));
    prefix_add_row(&total, &w->problem->A, row, table_of(z));
    if (100 * error_of(&total) > TOLERANCE * w->problem->unit[row])
        return careful_excess(w, row, side, z, total.size);
    total.doubt += w->doubt[row];
    return total;
}

/* The miss of prefix_miss, made as large as its rounding allows if `caution` is 1. */
static real miss_of(const workspace *w, int row, const point *z, real caution)
{
    const sparse *A = &w->problem->A;
    real activity = 0, noise = 0;
    for (long k = A->start[row], end = A->start[row + 1]; k < end; k++) {
        const real term = A->value.high[k] * z->high[A->column[k]];
        activity += term, noise += ABS(term);
    }
    noise = EPSILON * (noise * (real)(A->start[row + 1] - A->start[row] + 4) + w->doubt[row]);
    for (int upper = 0; upper < 2; upper++) {
        const real sign = upper ? 1 : -1, side = upper ? w->hi[row].high : w->lo[row].high;
        if (IS_LIMIT(side) && !(sign * (activity - side) < -noise)) {
            const sum total = excess(w, row, upper, z);
            const real miss = sign * value_of(&total).high + caution * error_of(&total);
            if (!(miss <= 0))
                return sign * miss;
        }
    }
    return 0;
}

real prefix_miss(const workspace *w, int row, const point *z)
{
    return miss_of(w, row, z, 0);
}

/* Whole variables never widen it. A measured signal is itself rounded, and so are the sides that it moves. */
real prefix_tolerance(const workspace *w, int row, const point *z)
{
    const miqp *p = w->problem;
    real part = 0, noise = 0;
    if (row < p->variables) /* a point is moved onto its bounds, and that moves its rows */
        return TOLERANCE * p->unit[row];
    for (long k = p->A.start[row], end = p->A.start[row + 1]; k < end; k++)
        if (p->kind[p->A.column[k]] == REAL) {
            const real term = p->A.value.high[k] * z->high[p->A.column[k]];
            part += term, noise += ABS(term) + ABS(part);
        }
    part = MIN(ABS(part) - 2 * EPSILON * noise, MIN(ABS(w->lo[row].high), ABS(w->hi[row].high)));
    return TOLERANCE * (p->unit[row] + MAX(part, 0)) + 4 * EPSILON * w->size[row];
}

/* Set `slope` to that of the cost at z, and return the cost. */
static sum find_cost(workspace *w, const point *z)
{
    const miqp *p = w->problem;
    sum cost = w->constant;
    for (int j = 0; j < p->variables; j++) {
        const pair half = {z->high[j] / 2, z->low[j] / 2};
        w->slope[j] = w->c[j];
        prefix_add_row(&w->slope[j], &p->Q, j, table_of(z));
        if (w->slope[j].size != 0)
            prefix_add_scaled(&cost, &w->slope[j], half), prefix_add_scaled(&cost, &w->c[j], half);
    }
    for (int k = 0; k < p->squares; k++) {
        sum residual = w->b[k];
        pair value;
        prefix_add_row(&residual, &p->F, k, table_of(z));
        value = value_of(&residual);
        add_to_slope(w, &p->F, k, value, residual.doubt, residual.size);
        add_product(&cost, value, (pair){value.high / 2, value.low / 2});
        cost.doubt += residual.doubt * (ABS(value.high) + error_of(&residual));
    }
    return cost;
}

/* The level, plus what the cost rises by from the origin to z: the step times the mean of the two slopes. */
static sum level_at(const workspace *w, const point *z)
{
    sum total = sum_of(w->level);
    for (int j = 0; j < w->problem->variables; j++) {
        const pair ahead = exact_sum(z->high[j], -w->origin.high[j]);
        const real low = z->low[j] - w->origin.low[j];
        const pair half = exact_sum(ahead.high / 2, (ahead.low + low) / 2);
        sum both = w->slope[j];
        if (both.size == 0 && w->origin_slope[j].size == 0)
            continue;
        prefix_add_scaled(&both, &w->origin_slope[j], single(1));
        prefix_add_scaled(&total, &both, half);
        total.doubt += (ABS(both.high + both.low) + error_of(&both)) * (ABS(ahead.low) + ABS(low));
    }
    return total;
}

static void move_origin(workspace *w, const point *z)
{
    for (int j = 0; j < w->problem->variables; j++)
        put(&w->origin, j, at(z, j)), w->origin_slope[j] = w->slope[j];
    w->checked = 0;
}

void prefix_begin(workspace *w)
{
    w->cost = find_cost(w, &w->z);
    w->level = value_of(&w->cost);
    move_origin(w, &w->z);
}

int prefix_offer(workspace *w)
{
    const miqp *p = w->problem;
    point *z = &w->trial;
    sum cost, level;
    for (int j = 0; j < p->variables; j++) {
        if (difference(at(z, j), w->lo[j]) < 0)
            put(z, j, w->lo[j]);
        if (difference(at(z, j), w->hi[j]) > 0)
            put(z, j, w->hi[j]);
        if (!(ABS(z->high[j]) < (p->kind[j] == REAL ? (real)1e20 : MOST_WHOLE)))
            return 0;
    }
    for (int i = p->variables; i < p->rows; i++) {
        const real miss = ABS(miss_of(w, i, z, 1));
        if (!(miss == 0 || miss * (w->fine ? 1 : STRICTER) <= prefix_tolerance(w, i, z)))
            return 0;
    }
    cost = find_cost(w, z), level = level_at(w, z);
    if (!(ABS(level.high) < NO_LIMIT && (!w->found || difference(beyond(&level, 1), w->level) < 0)))
        return 0;
    /* Rounding the level up keeps every earlier bound true. */
    w->cost = cost, w->level = beyond(&level, 1), w->found = 1;
    move_origin(w, z);
    return 1;
}

/* No more than slope * step + curvature * step^2 / 2, for a slope that is known to within `error`. */
static real change(real slope, real error, real curvature, real step)
{
    const real bend = curvature * step / 2;
    if (!IS_LIMIT(step)) /* there is no side, so the cost must rise that way */
        return curvature >= 0 && (step > 0 ? slope : -slope) >= error ? NO_LIMIT : -NO_LIMIT;
    return (slope + bend) * step - (error + 4 * EPSILON * (ABS(slope) + ABS(bend))) * ABS(step);
}

/* The least of that over the steps from `down` to `up`. It is at an end, or where it is level. */
static real least_change(real slope, real error, real curvature, real down, real up)
{
    real first, second;
    if (curvature > 0) {
        const real low = -(slope + error) / curvature, high = -(slope - error) / curvature;
        const real from = MIN(MAX(low, down), up), to = MIN(MAX(high, down), up);
        down = from, up = to;
        if (!IS_LIMIT(down) || !IS_LIMIT(up))
            return -NO_LIMIT;
    }
    first = change(slope, error, curvature, down), second = change(slope, error, curvature, up);
    first = MIN(first, second);
    return first == NO_LIMIT ? 0 : first;
}

/* The longest step from z to the side of the box that lies in this direction. */
static real room(const workspace *w, int j, real sign)
{
    const pair z = at(&w->z, j), side = sign > 0 ? w->hi[j] : w->lo[j];
    const real given = sign * difference(side, z);
    const real implied = sign * difference(single(sign > 0 ? w->ceiling[j] : w->floor[j]), z);
    const real step = MIN(given, implied);
    return step + 2 * EPSILON * (ABS(step) + ABS(z.low) + ABS(side.low));
}

/* Add the rows' terms to `total` and to `slope`, and return the least that it is over the box.
 * The multipliers of variables are left out, for the box does their work. */
static pair minimise(workspace *w, sum total, const point *y, int count, int with_cost)
{
    const miqp *p = w->problem;
    real loss = 0, rounding = 0;
    for (int k = 0; k < count; k++) {
        const int row = w->member[k], upper = w->sign[k] >= 0;
        if (with_cost || y->high[k] != 0) {
            const sum miss = excess(w, row, upper, &w->z);
            w->miss[k] = value_of(&miss).high;
            if (row >= p->variables && ((upper ? y->high[k] > 0 : y->high[k] < 0) || is_equality(w, row))) {
                prefix_add_scaled(&total, &miss, at(y, k));
                add_to_slope(w, &p->A, row, at(y, k), 0, 0);
            }
        }
    }
    w->dual = difference(value_of(&total), with_cost ? w->level : single(0));
    for (int j = 0; j < p->variables; j++) {
        const sum *s = &w->slope[j];
        const real slope = w->gradient[j] = s->high + s->low, curvature = with_cost ? p->curvature[j] : 0;
        real down = -room(w, j, -1), up = room(w, j, 1), least;
        if (curvature == 0 && up - down > 1 / EPSILON) {
            const real stiffness = with_cost ? p->stiffness[j] : 0;
            if (ABS(slope) <= (stiffness > 0 ? CANCELLED_IN_H : CANCELLED) * (s->size + stiffness)) {
                down = down < -1 / EPSILON ? MIN(up, 0) : down;
                up = up > 1 / EPSILON ? MAX(down, 0) : up;
            }
        }
        least = least_change(slope, error_of(s), curvature, down, up);
        loss += least, rounding += ABS(loss);
    }
    for (int k = 0; k < count; k++)
        if (w->member[k] < p->variables && y->high[k] != 0) {
            w->gradient[w->member[k]] = difference(value_of(&w->slope[w->member[k]]), negated(at(y, k)));
            w->dual += y->high[k] * w->miss[k];
        }
    if (!(rounding < NO_LIMIT && total.doubt < NO_LIMIT))
        return single(-NO_LIMIT);
    add_product(&total, single(loss), single(1));
    total.doubt += rounding;
    return beyond(&total, -1);
}

void prefix_check_bound(workspace *w)
{
    find_cost(w, &w->z);
    w->bound = minimise(w, level_at(w, &w->z), &w->y, w->active, 1);
    w->checked = 1;
}

int prefix_check_ray(workspace *w)
{
    for (int j = 0; j < w->problem->variables; j++)
        w->slope[j] = zero;
    w->checked = 0;
    return minimise(w, zero, &w->trial, w->active + 1, 0).high > 0;
}

/* The quadratic terms are at least zero, or at least those of a negative curvature. */
real prefix_least_cost(const workspace *w)
{
    real least = w->constant.high + w->constant.low, rounding = w->constant.doubt + ABS(least);
    for (int j = 0; j < w->problem->variables; j++) {
        const sum *c = &w->c[j];
        const real curvature = MIN(w->problem->curvature[j], 0);
        least += least_change(c->high + c->low, error_of(c), curvature, w->root_lo[j], w->root_hi[j]);
        rounding += ABS(least);
    }
    return rounding < NO_LIMIT ? least - EPSILON * rounding : -NO_LIMIT;
}
