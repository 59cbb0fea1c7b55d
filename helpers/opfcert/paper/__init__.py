"""The method as the paper prints it, equation by equation: plain and slow, to be read.

It takes a `Grid` and a `Network` and shares nothing else with the fast engine, so each checks the
other. Like the paper, it knows no shunts, phase shifts or angle limits, and its results rest on the
tolerances of a MILP solver.
"""
