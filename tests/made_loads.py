"""Random loads, and lives summed over every cycle, without the engine."""

import numpy as np
from scipy import optimize

import jaxrel as jr
from jaxrel.materials import steel

STEEL = steel.preset("a216-wcb")


def random_history(rng, points):
    """Vibration on a wandering mean, with a few overloads and underloads. Its peak is 1."""
    slow = np.sin(np.linspace(0, rng.uniform(3, 60), points) + rng.uniform(0, 6))
    history = rng.normal(0, rng.uniform(0.02, 0.3), points) + rng.uniform(0, 0.5) * slow
    history += rng.uniform(-0.2, 0.8)
    history[rng.integers(points, size=3)] += rng.uniform(-1.5, 1.5, 3)
    return history / np.abs(history).max()


def random_cycles(rng, kinds):
    """Ranges over two decades at mixed R. The small ones are much the commonest."""
    ranges = 10 ** rng.uniform(-2, 0, kinds)
    R = rng.uniform(*np.sort(rng.uniform(-1, 0.9, 2)), kinds)
    counts = np.ceil(ranges ** -rng.uniform(1, 4) * rng.uniform(0.5, 2, kinds))
    peaks = ranges / (1 - R)
    return ranges / peaks.max(), R, counts


def counted(history):
    """The tensile cycles' ranges, R and counts, and how many cycles there are in all."""
    ranges, means, counts = jr.count_cycles(history)
    peaks = means + ranges / 2
    return ranges[peaks > 0], (1 - ranges / peaks)[peaks > 0], counts[peaks > 0], counts.sum()


def crack_life(rate, ranges, R, shares, a0, af, points=1500):
    """`rate` takes dK, R and the size. Y is 1."""
    sizes = a0 + np.geomspace(1e-9 * a0, af - a0, points)
    means = np.array([rate(ranges * np.sqrt(np.pi * a), R, a) @ shares for a in sizes])
    with np.errstate(divide="ignore"):
        return np.trapezoid((sizes - a0) / means, np.log(sizes - a0))


def neuber(elastic, c):
    def excess(s):
        return s * (s + c["E"] * (s / c["K_prime"]) ** (1 / c["n_prime"])) - elastic**2

    return np.sign(elastic) * optimize.brentq(excess, 0, abs(elastic) + 1, xtol=1e-12)


def masing_loops(history, c):
    """Each closed loop's local amplitude and mean, by following the path turn by turn."""
    history = np.roll(history, -np.abs(history).argmax())
    history = np.append(history, history[0])
    turns = history[np.r_[True, np.diff(np.sign(np.diff(history))) != 0, True]]
    path, loops = [(turns[0], neuber(turns[0], c))], []
    for load in turns[1:]:
        while len(path) > 1 and abs(load - path[-1][0]) >= abs(path[-1][0] - path[-2][0]):
            (_, one), (_, other) = path[-2:]
            loops.append((abs(one - other) / 2, (one + other) / 2))
            del path[max(len(path) - 2, 1) :]
        path.append((load, path[-1][1] + 2 * neuber((load - path[-1][0]) / 2, c)))
    return loops


def life_of_loops(loops, c):
    """Brown and Miller's rule with Morrow's mean stress, for uniaxial loops. Miner adds them."""

    def life(amplitude, mean):
        elastic, plastic = amplitude / c["E"], (amplitude / c["K_prime"]) ** (1 / c["n_prime"])

        def excess(t):
            strength = 1.65 * (c["sf"] - mean) / c["E"] * np.exp(c["b"] * t)
            ductility = 1.75 * c["ef"] * np.exp(c["c"] * t)
            return strength + ductility - 1.65 * elastic - 1.75 * plastic

        return np.exp(optimize.brentq(excess, -20, 600)) / 2

    return len(loops) / sum(1 / life(*loop) for loop in loops)


def open_share(R):
    """The open share of a range by Newman, with a constraint of 2 and a flow ratio of 0.3."""
    a0, a1, R = 0.345 * np.cos(0.15 * np.pi) ** 0.5, 0.0819, np.asarray(R, float)
    cubic = a0 + a1 * R + (2 - 3 * a0 - 2 * a1) * R**2 + (2 * a0 + a1 - 1) * R**3
    return (1 - np.where(R < 0, a0 + a1 * np.maximum(R, -2), np.maximum(R, cubic))) / (1 - R)
