/* The working set's factors J and R, and the vector operations that they are kept with. */
#ifndef PREFIX_FACTORS_H
#define PREFIX_FACTORS_H

#include "prefix_miqp.h"

/* How a row stands. An EXCUSED one misses its side by too little to matter. A PINNED one is a fixed variable
 * that J leaves out, so that no step moves it even by rounding, and its big Ms do no harm. */
enum { OUTSIDE, MEMBER, EXCUSED, PINNED };

#define BASIS(w, k) ((w)->J + (k) * PREFIX_VARIABLES)
#define COLUMN(w, k) ((w)->R + (k) * ((k) + 1) / 2)

/* Load J, and empty the working set. */
void prefix_load_basis(workspace *w);
/* Take a variable out of J, while the working set is empty. */
void prefix_pin(workspace *w, int j);
/* Replace a vector by the inverse of R times it. */
void prefix_solve_triangle(const workspace *w, real *vector);
/* Set move to a sum of multiples of the basis vectors from the first on. */
void prefix_combine(workspace *w, const real *factors, int first);
/* Find d, ray and move for a row, and return the square of the length that it has apart from the members. */
real prefix_decompose(workspace *w, int row);
/* Raise the multiplier of the row that was just decomposed, while the members stay on their sides. */
void prefix_push(workspace *w, real force, int moves);
/* Make the row that was just decomposed a member. */
void prefix_append(workspace *w, int row, real apart, real sign, real multiplier);
/* Drop a member, and restore the shape of R by plane rotations. */
void prefix_drop(workspace *w, int position);

static inline real dot(const real *a, const real *b, int count)
{
    real total = 0;
    for (; count >= 4; count -= 4, a += 4, b += 4)
        total = total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
    for (; count > 0; count--)
        total += *a++ * *b++;
    return total;
}

static inline void add_multiple(real *restrict total, real factor, const real *restrict term, int count)
{
    for (; count >= 4; count -= 4, total += 4, term += 4) {
        total[0] += factor * term[0];
        total[1] += factor * term[1];
        total[2] += factor * term[2];
        total[3] += factor * term[3];
    }
    for (; count > 0; count--)
        *total++ += factor * *term++;
}

/* The same for pairs, which keep a step that is too small to change their high parts. */
static inline void nudge(point *z, real factor, const real *term, int count)
{
    for (int j = 0; j < count; j++)
        put(z, j, exact_sum(z->high[j], z->low[j] + factor * term[j]));
}

#endif
