/* What prefix_data.c holds. */
#ifndef PREFIX_DATA_H
#define PREFIX_DATA_H

#include "prefix_miqp.h"

/* An MIQP whose vectors depend on the parameters: the state, the reference, the disturbance, the earlier
 * inputs with the newest first, and 1. Its variables are those of each step in turn, the inputs first. */
typedef struct {
    miqp problem;
    table lower, upper;
    sparse shift;  /* times the parameters, this is taken from both sides of each row */
    sparse offset; /* and this gives b, then c, and then the constant */
} design;

typedef struct {
    design designs[PREFIX_DESIGNS]; /* the usual one, and then the recovery */
    const real *safe_input, *initial_input;
} controller_tables;

extern const controller_tables prefix_data;

#endif
