/* A solver for one mixed-integer quadratic program, whose matrices are fixed and whose vectors may change.
 *
 * It uses no heap and no recursion. Its memory is static, so only one call may run at a time. */
#ifndef PREFIX_H
#define PREFIX_H

#include "prefix_config.h"

#ifdef __cplusplus
extern "C" {
#endif

enum {
    PREFIX_OPTIMAL,
    PREFIX_FEASIBLE, /* x is the best point that was found, but is not proven optimal */
    PREFIX_INFEASIBLE,
    PREFIX_UNSOLVED /* no point and no proof: the node limit, the precision, or a value that is no number */
};

/* The vectors of fabriqp's Solver.update. NULL stands for the one that the code was generated with.
 * A side of magnitude 1e20 or more is no limit. */
typedef struct {
    const prefix_real *c, *lb, *ub; /* PREFIX_SIZE values each */
    const prefix_real *l, *u;       /* PREFIX_INEQUALITIES values each */
    const prefix_real *g;           /* PREFIX_EQUALITIES values */
    const prefix_real *constant;    /* one value */
} prefix_vectors;

typedef struct {
    prefix_real objective; /* of x, if there is one */
    long nodes, iterations;
    const prefix_real *rest; /* what rounding took from each value of x. It holds until the next solve */
} prefix_report;

/* Solve, and write PREFIX_SIZE values to x if a point is found. `start` is a guess at x, with NaN for what
 * is not known, and may be x itself. `vectors` and `start` may be NULL. */
int prefix_solve(const prefix_vectors *vectors, const prefix_real *start, prefix_real *x);

/* Limit the nodes of each later solve. The limit starts at PREFIX_NODE_LIMIT. */
void prefix_limit_nodes(long nodes);

/* The work of the last solve. */
const prefix_report *prefix_last(void);

#ifdef __cplusplus
}
#endif

#endif
