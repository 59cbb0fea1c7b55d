"""Ask Marabou whether a ReLU network's one output can reach a level, for inputs from 0 to 1.

It runs in an environment of its own, and prints sat, unsat or TIMEOUT.
Its arguments are a file with each layer's weights and then its biases, the level, the threads and
the seconds.
"""

import sys

import numpy as np
from maraboupy import Marabou, MarabouNetwork


def main(path: str, level: str, threads: str, seconds: str) -> None:
    arrays = list(np.load(path).values())
    query = MarabouNetwork.MarabouNetwork()
    values = [query.getNewVariable() for _ in arrays[0]]
    query.inputVars = [np.array(values)]
    for variable in values:
        query.setLowerBound(variable, 0.0)
        query.setUpperBound(variable, 1.0)
    for k, (weight, bias) in enumerate(zip(arrays[::2], arrays[1::2], strict=True)):
        if k:
            after = [query.getNewVariable() for _ in values]
            for pair in zip(values, after, strict=True):
                query.addRelu(*pair)
            values = after
        sums = [query.getNewVariable() for _ in bias]
        for column, constant, variable in zip(weight.T, bias, sums, strict=True):
            used = np.flatnonzero(column)
            terms = [values[at] for at in used]
            query.addEquality([*terms, variable], [*column[used], -1.0], -constant)
        values = sums
    query.outputVars = [np.array(values)]
    query.setLowerBound(values[0], float(level))
    options = Marabou.createOptions(
        numWorkers=int(threads), snc=int(threads) > 1, timeoutInSeconds=int(seconds), verbosity=0
    )
    print(query.solve(verbose=False, options=options)[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
