"""The tolerances on which the proofs rest. A change here can make a result false."""

# When a bracket is closed. Each gap is relative and absolute.
EXACT = 1e-4
GAP = 2e-5  # at which the search stops, well inside EXACT
FREE_GAP = 9e-5  # still inside it; for curves, and for a goal that is dismissed without work
GATE = 1e-6  # MW or %: what a requirement allows for rounding, so that a limit of 0 can be proven

# What is added to a bound for rounding, for each unit of its terms. It is far more than is lost.
ROUNDING = 1e-12
CUT_ROUNDING = 1e-9
HULL_ROUNDING = 1e-10
ROOF_ROUNDING = 1e-13
SIGMOID_ROUNDING = 1e-13
FEW_ROUNDINGS = 1e-14  # for one short sum or product
AMPLE_ROUNDING = 1e-9  # for a longer calculation whose roundings are not counted one by one
NORM_ROUNDING = 1e-6  # for the bound on how much a matrix lengthens a vector
SHIFT_ROUNDING_MW = 1e-6  # for the ends of the repair `shift`
RANGE_PADDING = 1e-6  # of a variable's scale, when a lifted proof narrows its range
SIDE_PADDING = 1e-4  # the same for a side of a pair
FLOW_NOISE = 1e-13  # MW for each MW that is injected: a smaller entry of a PTDF is 0

# Straight pieces for a curve
SATURATED = 40.0  # beyond this input, a sigmoid lies within 5e-18 of 0 or 1

# MILP solvers
SMALLEST_ENTRY = 1e-12  # HiGHS takes a smaller coefficient for 0
CBC_PRINTING = 1e-8  # CBC prints eight digits
MILP_FEASIBILITY = 1e-7
MILP_INTEGRALITY = 1e-7
MILP_ALLOWANCE = 1e-6  # of an objective's range, added to a bound that others will rest on
MIN_COEFFICIENT = 1e-8  # a smaller one is left out, and its row's bounds make up for it
MAX_COEFFICIENT_RATIO = 1e6  # beyond it, a solver's tolerance could change the answer

# Domains and critical regions
TOLERANCE_MW = 1e-7
THIN_MW = 5e-7  # with less room than this, an inequality holds as an equality
TOUCH_MW = 1e-5  # a row this close to its limit counts as tight, which can only add regions
COINCIDENT_MW = TOLERANCE_MW / 100  # walls that differ by less are reached at once
OPTIMAL_MW = 1e-5  # how far the tolerance on a multiplier should move a dispatch at most
PRICE_NOISE = 1e-13  # of the dearest price: no tolerance on a multiplier can be finer
PIVOT_TOLERANCE = 1e-9
WALL_ROUNDING = 1e-11  # relative: two walls of a curved region that differ by less are the same
DUAL_FEASIBILITY = 1e-10  # to which HiGHS solves a DC-OPF
FIXED_MW = 1.001e-6  # a generator whose limits differ by no more is fixed
FIXED_SHARE = 1e-9  # and so is one whose limits differ by this share of their size
MAY_SPLIT = 1e-4  # a line may split the grid only if less of a transfer across it goes elsewhere
NO_OTHER_WAY = 1e-9  # with less, the other lines' reactances cancel
MIN_ROOM_MW = 1e-3  # that the proportional repair needs between the demand and the limits' sum

# The AC power flow
NEWTON_STEP = 1e-9  # in radians, or as a share of |V|; the step after it would be mere rounding
SETTLED_STEP = 1e-7  # the same for samples, whose steps share one set of derivatives
LARGEST_FORM = 10.0  # of a local form or a remainder, on which the bounds on rounding rest
LEAST_SHARE = 0.1  # of its value in the expansion, that a proof lets |V|² fall to

# A model that computes in float32
FLOAT32_ROUNDING = 2.0**-24  # the largest relative error of one rounding
FLOAT32_UNDERFLOW = 1e-30  # far more than a number near 0 can lose
CURVE_ERROR = 1e-6  # to which a library's sigmoid or tanh is trusted

# What `check` allows
REPLAY_TOLERANCE = 1e-6  # relative and absolute
EDGE_MW = 2 * TOLERANCE_MW  # this close to the edge of feasibility, two solvers may disagree
MAX_OUTSIDE_MW = 1e-4  # by which a witness of release 1 may lie outside its domain

# The one rule for ties: prices that differ by at most TIE of the dearest one are the same. It
# decides which limits a dispatch may leave and still be optimal, which parabolas are straight, and
# which dents in a piecewise cost are no dents. A replay takes the rule as it stands. Two solvers
# round a price differently, so an upper bound takes ties DOUBT times as wide.
TIE = 1e-9
DOUBT = 2.0
