"""The tolerances that decide what is feasible, integral and convex. docs/solver.md explains them.

They are ordered: the node solver enforces a side more tightly than a proof of infeasibility needs, and a
proof forgives about as much as an incumbent may miss. So no part drops what another has accepted.
"""

#: The spacing of float64 numbers at 1.
EPSILON = 2.0**-52
#: A sum this much smaller than its terms is rounding error.
CANCELLED = 1e-13
#: The rounding in a value, as a share of all the terms that went into it, with room to spare.
ACCUMULATED = 1e-14

#: A side's tolerance is the smaller of this share of its row's typical term, and this in the caller's units.
RELATIVE_TOLERANCE = 1e-9
ABSOLUTE_TOLERANCE = 2e-9
#: A miss of this many tolerances proves infeasibility; a smaller one is put down to rounded data.
INFEASIBLE_MISS = 100.0
#: What an incumbent may miss a side by: the caller's 1e-6, less some room for their own rounding.
PROMISED_MISS = 9e-7

#: A bound this many of a variable's widths away is far. Towards such a bound, or none, a slope counts as
#: level if it is below this share of its own terms plus the cost's steepest slope.
FAR_BOUND = 1e3
LEVEL_SLOPE = 1e-11
#: Rows cancel on a variable without bounds if they would with this change to coefficients that are not whole.
ROUNDED_COEFFICIENT = 4 * EPSILON

#: A value this near to an integer counts as that integer wherever a range is rounded. Nor is it worth
#: branching on, unless rounding it turns out to matter.
INTEGRAL = 1e-6

#: Beside a unit diagonal, a negative eigenvalue smaller than the first is float64's own rounding. Up to the
#: second the problem is solved whatever the variables' ranges, and up to the third if they have ranges.
FLOAT64_DENT, FLOAT32_DENT, SLIGHT_DENT = 1e-12, 2e-7, 1e-3
