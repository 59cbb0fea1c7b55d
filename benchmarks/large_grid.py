"""ν_g and ν_line on a grid ten times the paper's largest, with a briefly trained network."""

from functools import partial

import opfcert
from measure import measure

CASE, SECONDS = "case2869_pegase", 20

if __name__ == "__main__":
    grid = opfcert.load_case(CASE)
    trained = measure(partial(opfcert.train, samples=1000, epochs=100), grid)
    print(f"{grid}\n{trained.result}: {trained.seconds:.0f} s, {trained.megabytes:.0f} MB")
    certify = partial(opfcert.certify, metrics="gen,line", time_limit=SECONDS)
    proven = measure(certify, grid, trained.result)
    for metric, g in proven.result.guarantees.items():
        print(f"{metric}: {g.lower:.1f} … {g.upper:.1f} MW, {g.status}, {g.seconds:.1f} s")
    print(f"In all {proven.seconds:.1f} s and {proven.megabytes:.0f} MB")
