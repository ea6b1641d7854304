/* What prefix_data.c holds, and the parameters that its matrices act on. */
#ifndef PREFIX_DATA_H
#define PREFIX_DATA_H

#include "prefix_miqp.h"

/* Where each part of the parameters begins. The first is the state, with an observer's offsets. */
enum {
    ESTIMATES = PREFIX_STATES + PREFIX_OFFSETS,
    REMEMBERED = PREFIX_INPUTS + PREFIX_MARKS,
    REFERENCE = ESTIMATES,
    DISTURBANCE = REFERENCE + PREFIX_PREVIEW * PREFIX_OUTPUTS,
    EARLIER = DISTURBANCE + PREFIX_PREVIEW * PREFIX_DISTURBANCES, /* inputs and marks, the newest first */
    INPUT = EARLIER + PREFIX_MEMORY * REMEMBERED,                 /* this step's, as wanted or as applied */
    MARKS = INPUT + PREFIX_INPUTS,                                /* the starts and conditions of this step */
    SWITCHES = MARKS + PREFIX_MARKS,                              /* its binaries and auxiliaries */
    HELD = SWITCHES + PREFIX_SWITCHES,                            /* each disturbance's last good value */
    ONE = HELD + PREFIX_DISTURBANCES,
    PARAMETERS
};

typedef struct {
    real high[PARAMETERS], low[PARAMETERS];
} parameters;

/* An MIQP whose vectors depend on the parameters p. Its first variables are the present inputs. */
typedef struct {
    miqp problem;
    table lower, upper;
    sparse shift;  /* times p, this is taken from both sides of each row */
    sparse offset; /* and this gives b, and then c */
    /* Times the variables and times p, these add up to the marks, the switches, and each step's inputs. */
    sparse by_variables, by_parameters;
} design;

/* The part of a plan's cost that no variable moves: |root p|^2 + p' products p. */
typedef struct {
    int squares;
    sparse root, products;
} sunk_cost;

/* A steady-state Kalman filter. The matrices act on the parameters, and the gains on the innovations. */
typedef struct {
    sparse dynamics, measurement;
    sparse gains; /* the rows of the usual gain, and then those of the first step's */
    int products; /* the switches that are the product of two rows of `factors` */
    const entry *product;
    sparse factors;
} observer;

typedef struct {
    design designs[PREFIX_DESIGNS + PREFIX_GUARDS]; /* the usual plan, its recoveries, and then the guards */
    sunk_cost sunk[PREFIX_DESIGNS];
    observer filter;
    table initial;             /* the parameters after a reset */
    const real *least, *most;  /* to which they are clipped if nothing else gives an answer */
    const entry *binary;       /* whether each is 0 or 1 */
    const entry *successor;    /* the variable that stands for the same a step later, or PREFIX_PLANNED */
    const real *safe_input;
} controller_tables;

extern const controller_tables prefix_data;

/* Move the estimate on by the last step, whose input and switches are still among the parameters. */
void prefix_predict(parameters *p);
/* Correct it by the measurements that are numbers. They may be null. */
void prefix_correct(parameters *p, const real *measurements, int first);

static inline pair parameter(const parameters *p, int i)
{
    return (pair){p->high[i], p->low[i]};
}

static inline void set_parameter(parameters *p, int i, pair value)
{
    p->high[i] = value.high, p->low[i] = value.low;
}

static inline sum times(const sparse *matrix, int row, const parameters *p)
{
    sum total = {0, 0, 0, 0};
    prefix_add_row(&total, matrix, row, (table){p->high, p->low});
    return total;
}

#endif
