"""Every number that bears on a verdict, with its derivation. docs/certificate.md states the test that they make up.

Those that the canonical form needs too are defined there, a layer below, and listed in the imports. Numbers that only
steer the search for a proof, which is then checked, stay with that search.
"""

import math
from typing import SupportsFloat

from compose.arrays import EPSILON
from compose.canonical.rewrites.base import LEFT_OF_ZERO  # noqa: F401
from compose.canonical.rewrites.recentre import ILL_CONDITIONED, RANK_CUT, STAND_IN  # noqa: F401

#: The error of a sum, relative to its terms: half an ulp each for the datum, the variable and the product, and the
#: rest for the additions, whose errors are mostly far below their bound.
ROUNDING = 4 * EPSILON
#: An objective that is zero is seldom computed as zero: a few sums, one after another, lie between x and its value.
ZERO = 4 * ROUNDING
#: The promise is 10·tol. A proven gap may take all of it but the tol that a violation is worth, and tol to spare.
PROVEN_ROOM = 8.0
#: `optimal_inaccurate` is the same test at this tol, so that it promises 1e-3.
LOOSE_TOL = 1e-4
#: The data implies the size of a variable only roughly, and a factor of this is allowed for either way.
SPREAD = 1e2
#: How many rows without constants a size is carried across. Variables further off take the median of the others.
REACH = 3
#: The share of a constant or a cost that a residual may be, so that the loosest promise holds for each one alone.
RESOLUTION = 10 * LOOSE_TOL
#: The most that a row's scale may exceed its own constant: at the default tol, the constant is met to RESOLUTION.
LEVERAGE = RESOLUTION / 1e-6
#: Data is often an earlier solution, whose zeros are only as small as the default tol. A constant below this, beside
#: 1 and beside the others in its constraint, counts as such a zero.
LEFTOVER = 1e-6
#: In the test of the row form, a variable may carry the rounding of a number this large, from the rows that it was
#: solved from. That is 1e-13 in the user's units. Data that implies smaller variables lowers it, and nothing raises it.
SOLVED_FROM = 1e2
#: A dual residual r hides an error of (r/σ)² along a direction of relative slope σ. Where no factorisation finds σ,
#: r must be this share of tol: at the default, that covers every σ above 1e-6.
UNCHECKED = 1e-3
#: A ray on the boundary of a curved cone cannot be moved onto a subspace exactly, so its sums cancel only this far.
#: That is six digits above rounding, which is what the last steps of an interior point method keep.
CURVED_ROUNDING = 1e-10
#: Columns that cancel this far in higher precision are exactly dependent. Rounding one entry would leave far more.
EXACT_DEPENDENCE = 1e-3 * EPSILON
#: Where a ray is tried, in units of x. The last lies beyond any stand-in for infinity, and its square is a double.
RAY_DISTANCES = (1e3, 1e20, 1e40, 1e60)
#: Along a ray, each fall is at least this share of the one before. A logarithm's are equal but for rounding.
SUSTAINED = 0.99
#: Where a limit is looked for, in units of x. At the last, even 1/√t has fallen to rounding.
LIMIT_DISTANCES = (1.0, 1e4, 1e16, 1e32)
#: Two objectives this close, relatively, are the same: some thousands of roundings, as a long sum of losses has.
UNCHANGED = 1e-12
#: Near a minimum Newton's steps shrink quadratically, and towards a limit they keep their length. A step below
#: SHRINKING of the one before, or LAST_STEP of the argument, shows the first. Three above STEADY show the second.
SHRINKING, LAST_STEP, STEADY = 0.2, 1e-5, 0.9


def sum_rounding(count: SupportsFloat) -> float:
    """ROUNDING for a long sum, whose errors grow as the root of its length (Higham and Mary 2019)."""
    return ROUNDING + EPSILON * math.sqrt(count)
