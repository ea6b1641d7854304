/* The receding horizon: the parameters, the shifted warm start and the fallbacks. */
#include "prefix.h"

#include <stddef.h>

#include "prefix_data.h"

enum {
    REFERENCE = PREFIX_STATES, /* where each part of the parameters begins */
    DISTURBANCE = REFERENCE + PREFIX_PREVIEW * PREFIX_OUTPUTS,
    EARLIER = DISTURBANCE + PREFIX_PREVIEW * PREFIX_DISTURBANCES,
    ONE = EARLIER + PREFIX_MEMORY * PREFIX_INPUTS,
    PLANNED = PREFIX_HORIZON * PREFIX_STEP_VARIABLES
};

static workspace work;
static real parameters[ONE + 1], plan[PLANNED];
static int started, steps_left; /* how many of the plan's inputs are still to be applied */
static long node_limit = PREFIX_NODE_LIMIT;
static prefix_report report;

void prefix_reset(void)
{
    for (int i = EARLIER; i < ONE; i++)
        parameters[i] = prefix_data.initial_input[(i - EARLIER) % PREFIX_INPUTS];
    parameters[ONE] = 1;
    started = 1, steps_left = 0;
    report.cost = 0, report.nodes = report.iterations = 0;
}

static void begin(void)
{
    if (!started)
        prefix_reset();
}

static void take(const real *values, int first, int end)
{
    for (int i = first; i < end; i++)
        parameters[i] = values ? values[i - first] : 0;
}

static sum of_parameters(const sparse *matrix, int row)
{
    sum total = {0, 0, 0, 0};
    prefix_add_row(&total, matrix, row, (table){parameters, NULL});
    return total;
}

/* Take the shift from a side of this row. */
static pair shifted(int row, pair side, const sum *shift)
{
    sum total;
    if (!IS_LIMIT(side.high))
        return side;
    total = sum_of(side);
    prefix_add_scaled(&total, shift, single(-1));
    work.doubt[row] = MAX(work.doubt[row], total.doubt);
    return value_of(&total);
}

static miqp_outcome solve(const design *d)
{
    const miqp *p = work.problem = &d->problem;
    const int guessed = PREFIX_WARM_START ? steps_left * PREFIX_STEP_VARIABLES : 0;
    for (int i = 0; i < p->rows; i++) {
        work.lo[i] = entry_of(d->lower, i), work.hi[i] = entry_of(d->upper, i);
        work.size[i] = work.doubt[i] = 0;
        if (d->shift.start[i] < d->shift.start[i + 1]) {
            const sum shift = of_parameters(&d->shift, i);
            work.size[i] = shift.size;
            work.lo[i] = shifted(i, work.lo[i], &shift), work.hi[i] = shifted(i, work.hi[i], &shift);
        }
    }
    for (int k = 0; k < p->squares; k++)
        work.b[k] = of_parameters(&d->offset, k);
    for (int j = 0; j < p->variables; j++) {
        work.c[j] = of_parameters(&d->offset, p->squares + j);
        work.guess[j] = j < guessed ? plan[PLANNED - guessed + j] : NO_LIMIT;
    }
    work.constant = of_parameters(&d->offset, p->squares + p->variables);
    return prefix_search(&work);
}

/* Apply the plan's next input, or the safe one, and remember it. */
static void apply(real *input)
{
    const design *d = &prefix_data.designs[0];
    const real *next = prefix_data.safe_input;
    if (steps_left > 0)
        next = plan + PLANNED - steps_left-- * PREFIX_STEP_VARIABLES;
    for (int i = 0; i < PREFIX_INPUTS; i++) /* an actuator may want its bounds exactly */
        input[i] = MIN(MAX(next[i], d->lower.high[i]), d->upper.high[i]);
    for (int i = ONE - 1; i >= EARLIER + PREFIX_INPUTS; i--)
        parameters[i] = parameters[i - PREFIX_INPUTS];
    prefix_applied(input);
}

int prefix_step(const prefix_real *state, const prefix_real *reference,
                    const prefix_real *disturbance, prefix_real *input)
{
    miqp_outcome outcome = MIQP_INFEASIBLE;
    int tried = 0;
    begin();
    take(state, 0, REFERENCE);
    take(PREFIX_USES_REFERENCE ? reference : NULL, REFERENCE, DISTURBANCE);
    take(PREFIX_USES_DISTURBANCE ? disturbance : NULL, DISTURBANCE, EARLIER);
    work.nodes = work.iterations = 0, work.node_limit = node_limit;
    if (all_finite(parameters, ONE))
        while (outcome == MIQP_INFEASIBLE && tried < PREFIX_DESIGNS)
            outcome = solve(&prefix_data.designs[tried++]);
    report.nodes = work.nodes, report.iterations = work.iterations;
    if (outcome == MIQP_INFEASIBLE || outcome == MIQP_UNSOLVED)
        return prefix_coast(input);
    for (int j = 0; j < PLANNED; j++)
        plan[j] = work.origin.high[j];
    steps_left = PREFIX_HORIZON, report.cost = value_of(&work.cost).high;
    apply(input);
    return tried > 1 ? PREFIX_RECOVERY : outcome == MIQP_OPTIMAL ? PREFIX_OPTIMAL : PREFIX_FEASIBLE;
}

int prefix_coast(prefix_real *input)
{
    const int source = steps_left > 0 ? PREFIX_PREVIOUS_PLAN : PREFIX_SAFE_INPUT;
    begin();
    apply(input);
    return source;
}

void prefix_applied(const prefix_real *input)
{
    begin();
    if (all_finite(input, PREFIX_INPUTS))
        take(input, EARLIER, MIN(EARLIER + PREFIX_INPUTS, ONE));
}

void prefix_limit_nodes(long nodes)
{
    node_limit = nodes;
}

const prefix_report *prefix_last(void)
{
    return &report;
}
