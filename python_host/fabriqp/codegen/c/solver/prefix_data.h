/* What prefix_data.c holds. */
#ifndef PREFIX_DATA_H
#define PREFIX_DATA_H

#include "prefix_miqp.h"

/* The variables are the user's, and then a binary for each row that has one of two values. The rows are
 * the variables, the inequalities, the equalities and those two-valued rows. */
typedef struct {
    miqp problem;
    table lower, upper, c, constant; /* as generated, with the cost in the user's sense */
    const real *added;               /* 1/2 added (z^2 - z) was added for a binary, to make the cost convex */
} solver_tables;

extern const solver_tables prefix_data;

#endif
