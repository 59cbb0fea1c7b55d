"""For each exercise: a second right answer, and wrong ones with words that their mark must hold.

An answer is a function's body, or a pair of texts that turns the notebook's solution into it.
"""

from typing import NamedTuple


class Answers(NamedTuple):
    right: list
    wrong: list  # of an answer, and the words


BIG_M = """
y, b = problem.add_variable("y"), problem.add_variable("b", cat="Binary")
problem.extend([y >= x, y >= -x, y <= x + {M} * (1 - b), y <= -x + {M} * b])
return y
"""
SAMPLED = """
p_hat = opfcert.predict(examples.two_bus(), network, {loads}[:, None])
return max((p_hat - [150, 50]).max(), (-p_hat).max(), 0)
"""
BY_SIGN = """
p = variables(problem, "p", len(costs), 0, limits)
problem += pulp.lpSum(p) == demand
price = problem.add_variable("price", costs.min(), costs.max())
for g, (cost, limit) in enumerate(zip(costs, limits)):
    runs, full = (problem.add_variable(f"{name}{g}", cat="Binary") for name in "rf")
    problem.extend([p[g] <= limit * runs, p[g] >= limit * full])
    problem += price >= cost - costs.max() * (1 - runs)
    problem += price <= cost + costs.max() * full
return p
"""
GATE = """
loads = np.random.default_rng(0).uniform(60, 100, (200, 1))
excess = opfcert.predict(grid, network, loads)[:, 0] - 80
return loads[excess.argmax()] if excess.max() > limit_mw else None
"""
NU_G = 'opfcert.certify(case, network, metrics="gen", delta={})["gen"]'
ANSWERS = {
    "line_flows": Answers(
        ["return B_line @ np.linalg.pinv(B_bus) @ injections"],
        [
            (("B_line[:, 1:] @ theta", "theta"), "the angles"),
            (("return ", "return -"), "sign is reversed"),
            (("B_line[:, 1:] @ theta", "abs(B_line[:, 1:] @ theta)"), "Keep the sign"),
            (("B_line[:, 1:]", "B_line[:, :-1]"), "after the first"),
            ("return B_line @ np.linalg.solve(B_bus, injections)", "singular"),
        ],
    ),
    "exact_network": Answers(
        ['return opfcert.Network([[[0.5]], [[2]]], [[-40], [0]], "mw", "mw")'],
        [
            (("[[1]]], [[-80]", "[[0.5]]], [[-60]"), "stays off"),
            (("-80", "-85"), "cannot bring"),
            (("[[[1]], [[1]]]", "[[1], [1]]"), "a row for each input"),
            ((', "mw", "mw"', ""), "taken for shares"),
            ('return opfcert.Network([[[-1]], [[-1]]], [[80], [80]], "mw", "mw")', "slack's"),
            (("[[[1]], [[1]]], [[-80]", "[[[1, 1]], [[2], [-1]]], [[-80, -80]"), "one is enough"),
        ],
    ),
    "add_absolute": Answers(
        [BIG_M.format(M="2 * max(high, -low)")],
        [
            (BIG_M.format(M=20), "too small"),
            ('y = problem.add_variable("y"); problem += y == abs(x); return y', "must be linear"),
            ("return max(x, -x)", "must be linear"),
            ('return x * (2 * problem.add_variable("b", cat="Binary") - 1)', "must be linear"),
            (BIG_M.format(M=1e5), "is a guess"),
            (BIG_M.format(M="2 * high"), "too small"),
            (('"Integer"', '"Continuous"'), "need a binary"),
            (
                'y = problem.add_variable("y"); problem += y >= x; problem += y >= -x; return y',
                "inf",
            ),
            ('return add_relu(problem, "x", x, low, high, "Integer")', "max(x, 0)"),
            ("return None", "expression of PuLP"),
        ],
    ),
    "worst_violation": Answers(
        ['return opfcert.certify(examples.two_bus(), network, metrics="gen")["gen"].lower'],
        [
            (SAMPLED.format(loads="np.linspace(60, 100, 200)"), "Samples"),
            (SAMPLED.format(loads="np.linspace(60, 100, 100_001)"), "Samples"),
            ((" (-p_hat).max(),", ""), "only the upper"),
            (("(p_hat - [150, 50]).max(), ", ""), "only the lower"),
            (("kinks.clip(60, 100)", "kinks"), "outside the domain"),
            (("np.append(kinks.clip(60, 100), [60, 100])", "kinks[abs(kinks - 80) <= 20]"), "ends"),
            ((", 0)", ")"), "never below 0"),
            ((" / network.weights[0][0]", ""), "-bias / weight"),
            ("return None", "one number"),
        ],
    ),
    "extra_cost": Answers(
        [
            "cost = lambda load: grid.cost @ optimal_dispatch(grid, load)\n"
            "more = grid.cost @ opfcert.predict(grid, network, p_d) - cost(p_d)\n"
            "return 100 * more / cost(grid.load_mw)"
        ],
        [
            (("grid, grid.load_mw)", "grid, p_d)"), "at full load"),
            (("100 * ", ""), "per cent"),
            (("(grid.cost @ error)", "abs(grid.cost @ error)"), "keep the sign"),
            (("(grid.cost @ error)", "max(grid.cost @ error, 0)"), "can cost less"),
            (("grid.cost @ error", "grid.cost[1:] @ error[1:]"), "slack's cost"),
            (("@ error", "@ abs(error)"), "their sizes"),
            (("/ full_cost", "/ 1400"), "from the grid"),
        ],
    ),
    "add_cheapest": Answers(
        [BY_SIGN],
        [
            (('"Integer"', '"Continuous"'), "need binaries"),
            (("costs.max() - costs.min()", "20"), "too small"),
            (("costs.max() - costs.min()", "1e5"), "is a guess"),
            (("- mu_min + mu_max", "+ mu_min - mu_max"), "the dearest"),
            (("== demand", "<= demand"), "meet the demand"),
            (("mu_max <= M * (1 - r_max)", "mu_max <= M"), "unless the limit is reached"),
        ],
    ),
    "smallest_delta": Answers(
        [
            "import bisect\n"
            f"holds = lambda k: {NU_G.format('k / 2000')}.upper <= limit_mw\n"
            "return bisect.bisect_left(range(400), True, key=holds) / 2000"
        ],
        [
            (("0.0005", "0.05"), "within 0.001"),
            (("return high", "return low"), "is proven"),
            (('"gen"', '"line"'), "for ν_line"),
            (f"return ({NU_G.format(0)}.upper - limit_mw) / 100", "straight line"),
            (
                (
                    NU_G.format("middle") + ".upper",
                    "-opfcert.predict(case, network, np.linspace(60 + 100 * middle, "
                    "100 - 100 * middle, 200)[:, None]).min()",
                ),
                "Samples miss",
            ),
        ],
    ),
    "clipped": Answers(
        [
            "*weights, W = network.weights\n*biases, b = network.biases\n"
            "weights += [W, [[-1]], [[-1]]]\nbiases += [b - low, [high - low], [high]]\n"
            'return opfcert.Network(weights, biases, "mw", "mw")'
        ],
        [
            (("[[1], [-1]]", "[[1], [0]]"), "only from below"),
            (("[low]]", "[0]]"), "Add low back"),
            (("*weights,", "low, high = 5, 20\n    *weights,"), "from the arguments"),
            (
                "weights = [*network.weights, [[1, 1]], [[1], [-1]]]\n"
                "biases = [*network.biases, [-low, -high], [low]]\n"
                'return opfcert.Network(weights, biases, "mw", "mw")',
                "cuts it at 0",
            ),
        ],
    ),
    "breaking_load": Answers(
        [
            'found = opfcert.certify(grid, network, metrics="line")["line"]\n'
            "return None if found.upper <= limit_mw else np.array(found.witness_mw)"
        ],
        [
            (GATE, "Samples miss"),
            (('== "violated"', '!= "undecided"'), "its verdict"),
            (('"line"', '"gen"'), "only a generator's"),
            (("found.witness_mw if", "found.lower if"), "no load of the domain"),
        ],
    ),
    "load_voltage": Answers(
        [
            "half = 0.5 - q * x\n"
            "rest = half**2 - x**2 * (p**2 + q**2)\n"
            "return (half + rest**0.5) ** 0.5 if rest >= 0 else None"
        ],
        [
            (("(1 - np.sqrt", "(1 + np.sqrt"), "the low solution"),
            (("return np.sqrt(1 - x * (Q + q))", "return 1 - x * (Q + q)"), "take its root"),
            (("    under_root =", "    q = 0\n    under_root ="), "leave out q"),
            (("    under_root =", "    q = -q\n    under_root ="), "sign of q"),
            (("under_root < 0", "False"), "beyond the nose"),
            (("under_root < 0", "p > 1 / (2 * x)"), "The nose moves with q"),
        ],
    ),
    "maps_into_itself": Answers(
        [
            "squares = [p_min**2, p_max**2] + [0] * (p_min < 0 < p_max)\n"
            "return all(low <= x * (P2 + Q**2) <= high for P2 in squares for Q in (low, high))"
        ],
        [
            (("low <= x * (least + low**2) and ", ""), "lightest load"),
            ((" and x * (most + high**2) <= high", ""), "heaviest load"),
            (("np.clip(0, p_min, p_max) ** 2", "min(p_min**2, p_max**2)"), "least at P = 0"),
            (("max(p_min**2, p_max**2)", "p_max**2"), "largest at the lower end"),
            (("np.clip(0, p_min, p_max)", "max(p_min, 0)"), "nearer to 0"),
            (("<=", ">="), "not the box in the image"),
            (
                "P = np.array([np.clip(0, p_min, p_max), p_min, p_max])\n"
                "Q = (1 - np.sqrt(1 - 4 * x**2 * P**2)) / (2 * x)\n"
                "return low <= Q.min() and Q.max() <= high",
                "It holds solutions",
            ),
        ],
    ),
    "leaf_bound": Answers(
        [
            "total = goal + multipliers @ facts\n"
            "corner = np.where(total[1:] > 0, upper, lower)\n"
            "return total[0] + total[1:] @ corner if min(multipliers) >= 0 else None"
        ],
        [
            (("(multipliers < 0).any()", "False"), "can lower the goal"),
            (("(multipliers < 0).any()", "(multipliers < 0).all()"), "can lower the goal"),
            (("multipliers < 0", "multipliers <= 0"), "none of them is negative"),
            (("slopes * lower, ", "slopes * upper, "), "largest at the lower end"),
            (("return total[0] + ", "return "), "the constant"),
            (("goal + multipliers", "goal - multipliers"), "do not subtract"),
        ],
    ),
}
