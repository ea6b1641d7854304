/* A hybrid model predictive controller. Call prefix_step once a sample.
 *
 * It uses no heap and no recursion. Its memory is static, so only one call may run at a time. */
#ifndef PREFIX_H
#define PREFIX_H

#include "prefix_config.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Where an input came from. */
enum {
    PREFIX_OPTIMAL,       /* a new plan, proven optimal */
    PREFIX_FEASIBLE,      /* a new plan: the best that was found within the node limit */
    PREFIX_RECOVERY,      /* no plan meets the limits on states and outputs, and this one misses them least */
    PREFIX_PREVIOUS_PLAN, /* the next input of the last plan */
    PREFIX_SAFE_INPUT     /* no plan is left */
};

typedef struct {
    prefix_real cost; /* of the newest plan */
    long nodes, iterations;
} prefix_report;

/* Forget the last plan, the inputs so far and an observer's estimate. The controller starts in this condition. */
void prefix_reset(void);

/* Write PREFIX_INPUTS values to `input`, whatever happens, and return where they came from.
 *
 * `state` has PREFIX_MEASUREMENTS values: the states, or with an observer the signals that it measures.
 * `reference` and `disturbance` have PREFIX_PREVIEW rows, of PREFIX_OUTPUTS and PREFIX_DISTURBANCES values,
 * and a single row is held over the horizon. Either may be NULL for zero, and is never read if the plant has
 * no use for it. If a value that matters is not a number, no new plan is made, except that an observer goes
 * on without that measurement. An input that is not from a new plan is moved as little as the hard rules on
 * inputs need. */
int prefix_step(const prefix_real *state, const prefix_real *reference,
                    const prefix_real *disturbance, prefix_real *input);

/* Take the next input of the last plan without planning again. */
int prefix_coast(prefix_real *input);

/* Say which input was really applied in the last step, if it was not the controller's own. */
void prefix_applied(const prefix_real *input);

/* Write the PREFIX_STATES values that the last step began from, and then an observer's PREFIX_OFFSETS. */
void prefix_estimate(prefix_real *values);

/* Limit the nodes of each later plan. The limit starts at PREFIX_NODE_LIMIT. */
void prefix_limit_nodes(long nodes);

/* The work of the last step. */
const prefix_report *prefix_last(void);

#ifdef __cplusplus
}
#endif

#endif
