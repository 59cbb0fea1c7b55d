"""The one rule for ties: prices that differ by at most TIE of the dearest one are the same.

It decides which limits a dispatch may leave and still be optimal, which parabolas are straight,
and which dents in a piecewise cost are no dents. `Grid.tie_price` is that difference in $/MWh.

Two solvers round a price differently, so near the rule's edge they could disagree. A replay takes
the rule as it stands. An upper bound takes ties DOUBT times as wide, and so covers both readings.
"""

TIE = 1e-9
DOUBT = 2.0
