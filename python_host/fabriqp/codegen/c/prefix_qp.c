/* The node solver: non-negative least squares on the dual, inside proximal-point iterations.
 *
 * This is Algorithm 8 of V. V. Naik's thesis (IMT Lucca, 2018). In place of its LDL' factors, which square
 * the condition number, it keeps the orthogonal ones of Goldfarb and Idnani (1983). Rows stay sparse and
 * in the user's own variables. Nothing here is trusted: its rounding can cost time, but no claim. */
#include "prefix_factors.h"

/* A remainder of the first size may be rounding, and one of the second surely is. */
#define DOUBTFUL ((PREFIX_SINGLE ? 128 : 4096) * EPSILON)
#define DEPENDENT (4 * EPSILON)
#define NOISE ((real)(PREFIX_SINGLE ? 1e-6 : 1e-10)) /* as a share of a row's terms */
#define REFINEMENTS 4

real prefix_qp_noise(const workspace *w, int row)
{
    const sparse *A = &w->problem->A;
    real size = w->problem->unit[row] + w->size[row];
    for (long k = A->start[row], end = A->start[row + 1]; k < end; k++)
        size += ABS(A->value.high[k] * w->z.high[A->column[k]]);
    return NOISE * size;
}

/* The largest miss that is no reason to call the node empty. */
static real excusable(const workspace *w, int row)
{
    return w->fine ? prefix_tolerance(w, row, &w->z) : 16 * prefix_qp_noise(w, row);
}

/* The length that sets the rounding in a row's remainder. A big M on a pinned variable adds none. */
static real length_of(const workspace *w, int row)
{
    const miqp *p = w->problem;
    real length = 0;
    for (long k = p->A.start[row], end = p->A.start[row + 1]; k < end; k++)
        if (w->standing[p->A.column[k]] != PINNED)
            length += ABS(p->A.value.high[k]) * p->norm[p->A.column[k]];
    return MIN(length, p->norm[row]);
}

/* Whether a variable has only one value left in this node, and which. */
static int is_fixed(const workspace *w, int j, pair *value)
{
    *value = is_equality(w, j) ? w->lo[j] : single(w->floor[j]);
    return is_equality(w, j) || w->floor[j] == w->ceiling[j];
}

/* Start from the centre. The next step then has no rounding from wherever z has strayed. */
static void return_to_centre(workspace *w)
{
    for (int j = 0; j < w->problem->variables; j++) {
        if (w->standing[j] != PINNED)
            put(&w->z, j, single(w->centre[j]));
        put(&w->y, j, single(0));
    }
    w->checked = 0;
}

void prefix_qp_restart(workspace *w)
{
    prefix_load_basis(w);
    for (int j = 0; j < w->problem->variables; j++) {
        const real centre = all_finite(w->centre + j, 1) ? w->centre[j] : 0;
        pair value;
        w->centre[j] = MIN(MAX(centre, w->floor[j]), w->ceiling[j]);
        if (is_fixed(w, j, &value))
            prefix_pin(w, j), put(&w->z, j, value);
    }
    return_to_centre(w);
}

/* Carry the working set over to the present bounds. Only those of the whole variables ever change. */
static void adopt_sides(workspace *w)
{
    const miqp *p = w->problem;
    pair value;
    for (int j = 0; j < p->variables; j++)
        if (w->standing[j] == PINNED && !(is_fixed(w, j, &value) && value.high == w->z.high[j]))
            prefix_qp_restart(w);
    for (int k = w->active - 1; k >= 0; k--) {
        const int j = w->member[k];
        const real lo = w->lo[j].high, hi = w->hi[j].high;
        if (j >= p->variables || p->kind[j] == REAL)
            continue;
        if (w->target[k] == lo || w->target[k] == hi)
            w->sign[k] = lo == hi ? 0 : w->target[k] == hi ? 1 : -1;
        else if (w->checked = 0, lo == hi)
            w->sign[k] = 0, w->target[k] = lo;
        else
            prefix_drop(w, k);
    }
    for (int i = 0; i < p->rows; i++)
        if (w->standing[i] == EXCUSED)
            w->standing[i] = OUTSIDE;
}

/* Clear the multipliers that are only rounding. They would leave a slope on a variable without bounds. */
static void tidy(const workspace *w, point *y, int count, real scale)
{
    for (int k = 0; k < count; k++)
        scale += ABS(y->high[k]) * w->length[k];
    for (int k = 0; k < count; k++)
        if (w->member[k] >= w->problem->variables &&
            (w->sign[k] * y->high[k] < 0 || ABS(y->high[k]) * w->length[k] < EPSILON * EPSILON * scale))
            put(y, k, single(0));
}

static void check(workspace *w)
{
    tidy(w, &w->y, w->active, SQRT(ABS(w->level.high)));
    prefix_check_bound(w);
}

static void gradient_in_basis(workspace *w)
{
    for (int k = 0; k < w->free; k++)
        w->d[k] = dot(BASIS(w, k), w->gradient, w->problem->variables);
}

/* The proximal term shortens the step along the members. Lengthen it to where the cost itself is least. */
static void lengthen(workspace *w)
{
    const int n = w->problem->variables, q = w->active;
    const real slope = dot(w->d + q, w->d + q, w->free - q);
    real bend = slope, factor;
    prefix_combine(w, w->d, q);
    for (int j = 0; j < n; j++)
        bend -= w->problem->weight[j] * w->move[j] * w->move[j];
    factor = bend * w->stretch > slope ? slope / bend : w->stretch;
    for (int k = q; k < w->free; k++)
        w->d[k] *= factor;
}

/* From what was just checked, take one Newton step to the least cost with every member on its side.
 * The check is twice as precise as the step, so each such step corrects the rounding of all before it. */
static void settle(workspace *w)
{
    const int n = w->problem->variables, q = w->active;
    real *h = w->ray;
    for (int j = 0; j < n; j++) {
        const real step = w->z.high[j] - w->centre[j], pull = w->problem->weight[j] * step;
        w->gradient[j] += pull, w->dual += pull * step / 2;
    }
    gradient_in_basis(w);
    for (int k = 0; k < q; k++)
        h[k] = (-w->miss[k] - dot(COLUMN(w, k), h, k)) / COLUMN(w, k)[k];
    w->dual -= dot(w->d + q, w->d + q, w->free - q) / 2;
    if (w->stretch > 1)
        lengthen(w);
    for (int k = 0; k < q; k++) {
        const real slope = w->d[k];
        w->dual += h[k] * (slope + h[k] / 2);
        w->d[k] = -h[k], h[k] += slope;
    }
    prefix_combine(w, w->d, 0);
    prefix_solve_triangle(w, h);
    prefix_push(w, 1, 1);
    w->checked = 0;
}

/* Let go of each member whose multiplier has the wrong sign, the worst first. */
static void restore_signs(workspace *w)
{
    for (;;) {
        real worst = 0, multiplier;
        int position = -1, row;
        for (int k = 0; k < w->active; k++) {
            const real pull = w->sign[k] * w->y.high[k] * w->length[k];
            if (pull < worst)
                worst = pull, position = k;
        }
        if (position < 0)
            return;
        row = w->member[position], multiplier = w->y.high[position];
        prefix_drop(w, position);
        w->dual -= prefix_decompose(w, row) * multiplier * multiplier / 2;
        prefix_push(w, -multiplier, 1);
    }
}

/* As prefix_miss, but from the row's activity unless the round is a fine one. */
static real miss_of(const workspace *w, int row)
{
    const real t = w->activity[row];
    if (w->fine)
        return prefix_miss(w, row, &w->z);
    return t > w->hi[row].high ? t - w->hi[row].high : t < w->lo[row].high ? t - w->lo[row].high : 0;
}

/* Compute the activity of each row that can bind, and list those outside the working set that may miss. */
static int list_suspects(workspace *w)
{
    const miqp *p = w->problem;
    int count = 0;
    for (int j = 0; j < p->variables; j++)
        w->activity[j] = w->z.high[j];
    for (int place = 0; place < w->live; place++)
        w->activity[w->rows[place]] = row_times(&p->A, w->rows[place], w->z.high);
    for (int place = 0, end = w->fine ? p->rows : p->variables + w->live; place < end; place++) {
        const int i = w->fine || place < p->variables ? place : w->rows[place - p->variables];
        if (w->standing[i] == OUTSIDE &&
            (w->fine || w->activity[i] > w->hi[i].high || w->activity[i] < w->lo[i].high))
            w->suspects[count++] = (entry)i;
    }
    return count;
}

/* The suspect whose side is furthest from z, or -1. Those that no longer miss leave the list. */
static int worst_suspect(workspace *w, int *count, int stale)
{
    const miqp *p = w->problem;
    real furthest = 0;
    int found = -1, kept = 0;
    for (int place = 0; place < *count; place++) {
        const int i = w->suspects[place];
        real miss;
        if (w->standing[i] != OUTSIDE)
            continue;
        if (stale)
            w->activity[i] = row_times(&p->A, i, w->z.high);
        if ((miss = ABS(miss_of(w, i))) > 0)
            w->suspects[kept++] = (entry)i;
        if (miss > furthest * p->norm[i] &&
            miss > (w->fine ? excusable(w, i) / STRICTER : prefix_qp_noise(w, i)))
            furthest = miss / p->norm[i], found = i;
    }
    *count = kept;
    return found;
}

/* A violated row, or -1. All rows are looked at only when no suspect is left. */
static int most_violated(workspace *w, int *suspects)
{
    const int row = worst_suspect(w, suspects, 1);
    if (row >= 0)
        return row;
    *suspects = list_suspects(w);
    return worst_suspect(w, suspects, 0);
}

/* Whether a row that is a sum of members misses mostly because those have drifted off their sides. The next
 * round puts them back, whereas a pivot on so little would only spoil the multipliers. */
static int has_drifted(const workspace *w, int row, real miss)
{
    real drift = 0;
    for (int k = 0; k < w->active; k++)
        drift += w->ray[k] * (row_times(&w->problem->A, w->member[k], w->z.high) - w->target[k]);
    return ABS(miss) > prefix_qp_noise(w, row) && drift / miss > (real)0.5;
}

/* The row seems to be a sum of members that keep it from its side. Refine that ray until it is a proof. */
static qp_outcome refute(workspace *w, int row, real sign, real length)
{
    const int q = w->active;
    w->member[q] = (entry)row, w->sign[q] = sign, w->length[q] = length;
    for (int k = 0; k < q; k++)
        put(&w->trial, k, single(-sign * w->ray[k]));
    put(&w->trial, q, single(sign));
    for (int left = REFINEMENTS; left > 0; left--) {
        int proven;
        tidy(w, &w->trial, q, length);
        proven = prefix_check_ray(w);
        if (w->dual <= excusable(w, row)) { /* it missed because the members do */
            w->standing[row] = EXCUSED;
            return QP_MOVED;
        }
        if (proven)
            return QP_EMPTY;
        gradient_in_basis(w);
        prefix_solve_triangle(w, w->d);
        nudge(&w->trial, -1, w->d, q);
    }
    return QP_FAILED;
}

/* Push a violated row onto its side, dropping each member whose multiplier reaches zero on the way. */
static qp_outcome admit(workspace *w, int row)
{
    const real signed_miss = miss_of(w, row), sign = signed_miss > 0 ? 1 : -1, length = length_of(w, row);
    real miss = ABS(signed_miss), multiplier = 0, least = DOUBTFUL;
    for (int first = 1;; first = 0) {
        real apart = prefix_decompose(w, row), mass = length, force;
        int blocking = -1;
        w->iterations++;
        for (int k = 0; k < w->active; k++)
            mass += ABS(w->ray[k]) * w->length[k];
        if (!(apart > least * least * mass * mass))
            apart = 0;
        if (apart == 0 && first && (miss <= excusable(w, row) || has_drifted(w, row, signed_miss))) {
            w->standing[row] = EXCUSED;
            return QP_MOVED;
        }
        force = apart > 0 ? miss / apart : NO_LIMIT;
        for (int k = 0; k < w->active; k++) {
            const real rate = sign * w->sign[k] * w->ray[k], room = w->sign[k] * w->y.high[k];
            if (rate > 0 && room < force * rate && (apart > 0 || rate * w->length[k] > least * mass))
                force = MAX(room, 0) / rate, blocking = k;
        }
        if (apart == 0 && blocking < 0) {
            const real dual = w->dual;
            const qp_outcome outcome = refute(w, row, sign, length);
            w->dual = dual;
            if (outcome != QP_FAILED || least == DEPENDENT)
                return outcome;
            least = DEPENDENT; /* then the remainder may be real */
            continue;
        }
        w->dual += force * (miss - force * apart / 2);
        prefix_push(w, sign * force, apart > 0);
        multiplier += sign * force, miss -= force * apart;
        if (blocking < 0) {
            w->length[w->active] = length;
            prefix_append(w, row, apart, sign, multiplier);
            return QP_MOVED;
        }
        prefix_drop(w, blocking);
    }
}

/* Bring the centre within the bounds. Return the most that the proximal term can be in the node. */
static real place_centre(workspace *w)
{
    const miqp *p = w->problem;
    real total = 0;
    for (int j = 0; j < p->variables; j++)
        if (p->weight[j] > 0) {
            const real centre = w->centre[j] = MIN(MAX(w->centre[j], w->lo[j].high), w->hi[j].high);
            const real reach = MAX(w->ceiling[j] - centre, centre - w->floor[j]);
            total += reach < (real)1e12 ? p->weight[j] * reach * reach : NO_LIMIT;
        }
    return total / 2;
}

qp_outcome prefix_qp_round(workspace *w, real cutoff)
{
    const real ceiling = cutoff + place_centre(w);
    int suspects = 0;
    long before;
    adopt_sides(w);
    if (!w->checked)
        check(w);
    settle(w);
    restore_signs(w);
    before = w->updates;
    for (long left = 50 + 5L * w->problem->rows; left > 0 && ABS(w->dual) < NO_LIMIT; left--) {
        /* Between checks `dual` is a running sum, which only says when to look. */
        const int high = w->dual >= ceiling, row = high ? -1 : most_violated(w, &suspects);
        if (row >= 0) {
            const qp_outcome outcome = admit(w, row);
            if (outcome == QP_MOVED)
                continue;
            return_to_centre(w);
            return outcome;
        }
        check(w);
        if (high)
            return QP_HIGH;
        for (int j = 0; j < w->problem->variables; j++)
            w->centre[j] = w->z.high[j];
        return w->updates == before ? QP_STILL : QP_MOVED;
    }
    return QP_FAILED;
}
