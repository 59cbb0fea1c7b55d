"""A program as a mixed-integer program, for Gurobi, HiGHS or CBC."""
