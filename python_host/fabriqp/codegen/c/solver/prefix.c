/* From the user's vectors to the search, and back. */
#include "prefix.h"

#include <stddef.h>

#include "prefix_data.h"

static workspace work;
static long node_limit = PREFIX_NODE_LIMIT;
static prefix_report report;

/* Copy the sides that are given. Return 0 if one is not a number. */
static int take(pair *sides, const real *given, int count)
{
    for (int i = 0; given && i < count; i++) {
        if (isnan(given[i]))
            return 0;
        sides[i] = single(IS_LIMIT(given[i]) ? given[i] : given[i] > 0 ? NO_LIMIT : -NO_LIMIT);
    }
    return 1;
}

/* A term of the cost that is minimised: the one that is given, or else the generated one. */
static sum term(const real *given, table generated, int i)
{
    const pair value = given ? single(given[i]) : entry_of(generated, i);
    return sum_of(PREFIX_SENSE > 0 ? value : negated(value));
}

static int load(const prefix_vectors *v)
{
    const solver_tables *d = &prefix_data;
    const miqp *p = work.problem = &d->problem;
    const int equalities = PREFIX_SIZE + PREFIX_CHOICES + PREFIX_INEQUALITIES;
    pair *l = work.lo + p->variables, *u = work.hi + p->variables;
    for (int i = 0; i < p->rows; i++)
        work.lo[i] = entry_of(d->lower, i), work.hi[i] = entry_of(d->upper, i);
    if (!take(work.lo, v->lb, PREFIX_SIZE) || !take(l, v->l, PREFIX_INEQUALITIES) ||
        !take(work.hi, v->ub, PREFIX_SIZE) || !take(u, v->u, PREFIX_INEQUALITIES) ||
        !take(work.lo + equalities, v->g, PREFIX_EQUALITIES) ||
        !take(work.hi + equalities, v->g, PREFIX_EQUALITIES))
        return 0;
    work.constant = term(v->constant, d->constant, 0);
    for (int j = 0; j < p->variables; j++) {
        work.c[j] = term(j < PREFIX_SIZE ? v->c : NULL, d->c, j);
        if (!all_finite(&work.c[j].high, 1))
            return 0;
        if (d->added[j] != 0 && (work.lo[j].high < (real)-0.999 || work.hi[j].high > (real)1.999))
            return 0; /* the cost is convex only while this is a binary */
        add_product(&work.c[j], single(d->added[j]), single(-(real)0.5));
    }
    return ABS(work.constant.high) < NO_LIMIT;
}

int prefix_solve(const prefix_vectors *vectors, const prefix_real *start, prefix_real *x)
{
    static const prefix_vectors unchanged = {NULL, NULL, NULL, NULL, NULL, NULL, NULL};
    miqp_outcome outcome = MIQP_UNSOLVED;
    work.nodes = work.iterations = 0, work.node_limit = node_limit;
    work.rel_gap = (real)PREFIX_REL_GAP, work.abs_gap = (real)PREFIX_ABS_GAP;
    if (load(vectors ? vectors : &unchanged)) {
        for (int j = 0; j < PREFIX_VARIABLES; j++)
            work.guess[j] = start && j < PREFIX_SIZE && all_finite(start + j, 1) ? start[j] : NO_LIMIT;
        outcome = prefix_search(&work);
    }
    report.nodes = work.nodes, report.iterations = work.iterations;
    if (outcome == MIQP_OPTIMAL || outcome == MIQP_FEASIBLE) {
        report.objective = PREFIX_SENSE * value_of(&work.cost).high;
        report.rest = work.origin.low;
        for (int j = 0; j < PREFIX_SIZE; j++)
            x[j] = work.origin.high[j];
    }
    return (int)outcome; /* the two lists are in the same order */
}

void prefix_limit_nodes(long nodes)
{
    node_limit = nodes;
}

const prefix_report *prefix_last(void)
{
    return &report;
}
