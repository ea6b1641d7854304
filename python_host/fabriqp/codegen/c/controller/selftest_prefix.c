/* Replay steps that fabriqp's own controller took, and compare the costs. It returns 0 if all agree. */
#include <math.h>
#include <stdio.h>

#include "prefix.h"

typedef struct {
    prefix_real state[PREFIX_MEASUREMENTS];
    prefix_real reference[PREFIX_PREVIEW * PREFIX_OUTPUTS + 1]; /* C has no empty arrays */
    prefix_real disturbance[PREFIX_PREVIEW * PREFIX_DISTURBANCES + 1];
    prefix_real input[PREFIX_INPUTS];
    int source;
    double cost, tolerance;
} trial;

#include "selftest_prefix.h"

int main(void)
{
    const int count = (int)(sizeof trials / sizeof *trials);
    int failed = 0;
    long most_nodes = 0;
    prefix_reset();
    for (int k = 0; k < count; k++) {
        const trial *t = &trials[k];
        prefix_real input[PREFIX_INPUTS];
        const int source = prefix_step(t->state, t->reference, t->disturbance, input);
        const prefix_report *last = prefix_last();
        const double excess = (double)last->cost - t->cost;
        /* A step that used up its nodes may be worse, but never better. */
        const int no_cost = source > PREFIX_RECOVERY;
        const int right = last->nodes >= PREFIX_NODE_LIMIT
                              ? no_cost || excess >= -t->tolerance
                              : source == t->source && (no_cost || fabs(excess) <= t->tolerance);
        if (!right) {
            printf("step %d: source %d and cost %.9g, expected %d and %.9g\n", k, source, (double)last->cost,
                   t->source, t->cost);
            failed++;
        }
        most_nodes = last->nodes > most_nodes ? last->nodes : most_nodes;
        prefix_applied(t->input); /* another input of equal cost would change the later steps */
    }
    printf("%d of %d steps agree, with at most %ld nodes of the %ld allowed\n", count - failed, count,
           most_nodes, (long)PREFIX_NODE_LIMIT);
    return failed > 0;
}
