/* Update the working set's orthogonal factors as rows come and go (Goldfarb and Idnani, 1983). */
#include "prefix_factors.h"

static void rotate(real *restrict a, real *restrict b, real cosine, real sine, int count)
{
    for (; count > 0; count--, a++, b++) {
        const real first = *a, second = *b;
        *a = cosine * first + sine * second;
        *b = cosine * second - sine * first;
    }
}

void prefix_load_basis(workspace *w)
{
    const miqp *p = w->problem;
    for (int k = 0; k < p->variables; k++) {
        for (int j = 0; j < p->variables; j++)
            BASIS(w, k)[j] = 0;
        for (long i = p->basis.start[k], end = p->basis.start[k + 1]; i < end; i++)
            BASIS(w, k)[p->basis.column[i]] = p->basis.value.high[i];
    }
    for (int i = 0; i < p->rows; i++)
        w->standing[i] = OUTSIDE;
    w->active = 0, w->free = p->variables;
    w->updates = 0;
}

void prefix_solve_triangle(const workspace *w, real *vector)
{
    for (int k = w->active - 1; k >= 0; k--)
        if (vector[k] != 0) {
            vector[k] /= COLUMN(w, k)[k];
            add_multiple(vector, -vector[k], COLUMN(w, k), k);
        }
}

void prefix_combine(workspace *w, const real *factors, int first)
{
    const int n = w->problem->variables, free = w->free;
    int j = 0;
    for (; j + 4 <= n; j += 4) { /* four sums at a time stay in registers */
        real m0 = 0, m1 = 0, m2 = 0, m3 = 0;
        for (int k = first, i = first * PREFIX_VARIABLES + j; k < free; k++, i += PREFIX_VARIABLES) {
            m0 += factors[k] * w->J[i], m1 += factors[k] * w->J[i + 1];
            m2 += factors[k] * w->J[i + 2], m3 += factors[k] * w->J[i + 3];
        }
        w->move[j] = m0, w->move[j + 1] = m1, w->move[j + 2] = m2, w->move[j + 3] = m3;
    }
    for (; j < n; j++) {
        real total = 0;
        for (int k = first; k < free; k++)
            total += factors[k] * BASIS(w, k)[j];
        w->move[j] = total;
    }
}

real prefix_decompose(workspace *w, int row)
{
    const sparse *A = &w->problem->A;
    const int n = w->free, q = w->active;
    int done = 0;
    for (; done + 4 <= n; done += 4) { /* four at a time share the loads of the row */
        real d0 = 0, d1 = 0, d2 = 0, d3 = 0;
        for (long k = A->start[row], end = A->start[row + 1]; k < end; k++) {
            const real factor = A->value.high[k], *J = w->J + done * PREFIX_VARIABLES + A->column[k];
            d0 += factor * J[0], d1 += factor * J[PREFIX_VARIABLES];
            d2 += factor * J[2 * PREFIX_VARIABLES], d3 += factor * J[3 * PREFIX_VARIABLES];
        }
        w->d[done] = d0, w->d[done + 1] = d1, w->d[done + 2] = d2, w->d[done + 3] = d3;
    }
    for (; done < n; done++)
        w->d[done] = row_times(A, row, BASIS(w, done));
    for (int k = 0; k < q; k++)
        w->ray[k] = w->d[k];
    prefix_solve_triangle(w, w->ray);
    prefix_combine(w, w->d, q);
    return dot(w->d + q, w->d + q, n - q);
}

void prefix_push(workspace *w, real force, int moves)
{
    nudge(&w->y, -force, w->ray, w->active);
    if (moves)
        nudge(&w->z, -force, w->move, w->problem->variables);
}

/* One reflection gathers d and move, from J[q] on, in J[q]. Return what d[q] has then become. */
static real gather(workspace *w, int q, real apart)
{
    const int n = w->problem->variables;
    const real length = w->d[q] < 0 ? -SQRT(apart) : SQRT(apart), scale = -1 / (length * (w->d[q] + length));
    w->d[q] += length;
    add_multiple(w->move, length, BASIS(w, q), n);
    for (int k = q; k < w->free; k++)
        if (w->d[k] != 0)
            add_multiple(BASIS(w, k), scale * w->d[k], w->move, n);
    return -length;
}

void prefix_pin(workspace *w, int j)
{
    const int n = w->problem->variables;
    for (int i = 0; i < n; i++)
        w->move[i] = 0;
    for (int k = 0; k < w->free; k++)
        if ((w->d[k] = BASIS(w, k)[j]) != 0)
            add_multiple(w->move, w->d[k], BASIS(w, k), n);
    gather(w, 0, dot(w->d, w->d, w->free));
    w->free--;
    for (int i = 0; i < n; i++)
        BASIS(w, 0)[i] = BASIS(w, w->free)[i], BASIS(w, i)[j] = 0;
    BASIS(w, 0)[j] = 0;
    w->standing[j] = PINNED;
}

void prefix_append(workspace *w, int row, real apart, real sign, real multiplier)
{
    const int q = w->active++;
    for (int k = 0; k < q; k++)
        COLUMN(w, q)[k] = w->d[k];
    COLUMN(w, q)[q] = gather(w, q, apart);
    w->member[q] = (entry)row;
    w->target[q] = sign > 0 ? w->hi[row].high : w->lo[row].high;
    w->sign[q] = is_equality(w, row) ? 0 : sign;
    put(&w->y, q, single(multiplier));
    w->standing[row] = MEMBER;
    w->updates++;
}

void prefix_drop(workspace *w, int position)
{
    const int last = --w->active;
    w->standing[w->member[position]] = OUTSIDE;
    for (int k = position; k < last; k++) {
        real *next = COLUMN(w, k + 1), *column = COLUMN(w, k);
        const real radius = SQRT(next[k] * next[k] + next[k + 1] * next[k + 1]);
        const real cosine = next[k] / radius, sine = next[k + 1] / radius;
        for (int i = 0; i < k; i++)
            column[i] = next[i];
        column[k] = radius;
        for (int later = k + 2; later <= last; later++) {
            next += later;
            rotate(next + k, next + k + 1, cosine, sine, 1);
        }
        rotate(BASIS(w, k), BASIS(w, k + 1), cosine, sine, w->problem->variables);
        w->member[k] = w->member[k + 1];
        w->target[k] = w->target[k + 1];
        w->sign[k] = w->sign[k + 1];
        w->length[k] = w->length[k + 1];
        put(&w->y, k, at(&w->y, k + 1));
    }
    w->updates++;
}
