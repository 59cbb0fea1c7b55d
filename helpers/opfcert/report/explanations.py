"""Why each of the paper's claims comes out as it does on the published networks.

tests/report/test_explanations.py holds the stored results to each of these texts.
"""

TEST_ERRORS = (
    "On the four small grids the error depends strongly on the seed. There the best and the worst "
    "network differ by a larger factor than our mean and the paper's do. On the three large grids "
    "the seeds agree within a factor 1.5, and so does the paper."
)
RATIOS = (
    "No sample comes near a witness. With 21 loads or more, every sample differs from the witness "
    "in some load by over 40 % of that load's range. case9 has only 3 loads. There one sample "
    "comes within 3 % in all of them, and the ratio is near 1."
)
CASE57 = (
    "On this domain the optimal dispatch of case57 congests no line. It leaves at least 9 MW free "
    "on each, so a small error in a flow is no violation. On case39 and case118 nearly every "
    "optimum fills some line."
)
SLACK = (
    "By (12), the slack's error is minus the sum of all the other errors. Where the slack is the "
    "worst generator, that sum is mostly larger than any of its terms. It must flow through the "
    "few lines at the slack's bus. Where one of those is the worst line, it carries most of it."
)
BOUNDARY = (
    "A network is piecewise affine, and an affine function is largest at a corner of its piece. "
    "Such a corner has no more loads inside their ranges than neurons at their kinks. At the "
    "witnesses of ν_g and ν_line, at most 12 of the 150 neurons are at a kink."
)
REDUCTION = (
    "On case118 the slack's output is nearly affine in the loads, and an affine error keeps "
    "60 % at δ = 0.08. The slope comes from the pruning. It cuts many loads off from the network, "
    "so that by (12) the slack alone answers them. Notebook 6 shows this."
)
WIDER_DOMAIN = (
    "The worst errors move out with the edge of the training domain. On their own wide domain, "
    "these networks have about the mean ν_g of the paper's recipe, or a larger one. The original "
    "domain is a reduced one to them, as in Figure 2, and fewer of their ReLUs can switch in it. "
    "But the pruning still cuts loads of case118 off, so its slack keeps most of its slope."
)
