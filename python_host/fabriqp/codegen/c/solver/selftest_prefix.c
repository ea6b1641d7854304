/* Solve problems that fabriqp's own solver solved, and compare the costs. It returns 0 if all agree. */
#include <math.h>
#include <stdio.h>

#include "prefix.h"

typedef struct {
    int given; /* a bit for each of the vectors below. The others stay as they were generated */
    prefix_real c[PREFIX_SIZE], lb[PREFIX_SIZE], ub[PREFIX_SIZE];
    prefix_real l[PREFIX_INEQUALITIES + 1], u[PREFIX_INEQUALITIES + 1]; /* C has no empty arrays */
    prefix_real g[PREFIX_EQUALITIES + 1], constant[1];
    int status;
    double objective, tolerance;
} trial;

#include "selftest_prefix.h"

#define GIVEN(bit, name) (t->given >> (bit) & 1 ? t->name : NULL)

int main(void)
{
    static prefix_real x[PREFIX_SIZE];
    const int count = (int)(sizeof trials / sizeof *trials);
    int failed = 0;
    long most_nodes = 0;
    for (int k = 0; k < count; k++) {
        const trial *t = &trials[k];
        const prefix_vectors vectors = {GIVEN(0, c), GIVEN(1, lb), GIVEN(2, ub),      GIVEN(3, l),
                                        GIVEN(4, u), GIVEN(5, g),  GIVEN(6, constant)};
        const int status = prefix_solve(&vectors, k ? x : NULL, x);
        const prefix_report *last = prefix_last();
        const double excess = PREFIX_SENSE * ((double)last->objective - t->objective);
        /* A solve that used up its nodes may be worse, but never better. */
        const int no_cost = status > PREFIX_FEASIBLE;
        const int right = last->nodes >= PREFIX_NODE_LIMIT
                              ? no_cost || excess >= -t->tolerance
                              : status == t->status && (no_cost || fabs(excess) <= t->tolerance);
        if (!right) {
            printf("problem %d: status %d and objective %.9g, expected %d and %.9g\n", k, status,
                   (double)last->objective, t->status, t->objective);
            failed++;
        }
        most_nodes = last->nodes > most_nodes ? last->nodes : most_nodes;
    }
    printf("%d of %d problems agree, with at most %ld nodes of the %ld allowed\n", count - failed, count,
           most_nodes, (long)PREFIX_NODE_LIMIT);
    return failed > 0;
}
