"""Seeded duties and stresses, and their damage by brute force."""

import numpy as np
import rainflow

import jaxrel as jr

CURVE = {"fatigue_amplitude": 68, "knee": 1e7, "slope": 8.3, "mean_sensitivity": 0.48}
CURVE |= {"shear_ratio": 1, "damage_sum": 1}
AS_MATRIX = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])


def signals(rng, channels, points):
    """Noise in a band of its own for each channel, about a mean: (points, channels)."""
    spectrum = np.fft.rfft(rng.normal(size=(points, channels)), axis=0)
    frequency, low = np.fft.rfftfreq(points)[:, None], rng.uniform(0.002, 0.04, channels)
    spectrum *= (frequency > low) & (frequency < low + rng.uniform(0.03, 0.08, channels))
    noise = np.fft.irfft(spectrum, points, axis=0)
    return noise / noise.std(axis=0) + rng.normal(0, 0.4, channels)


def plane_stress(rng, nodes, cases):
    """(nodes, cases, 6) on a surface whose normal is z."""
    return rng.normal(size=(nodes, cases, 6)) * [1, 1, 0, 0.6, 0, 0]


def ring(count):
    angles = np.arange(count) * np.pi / count
    return np.c_[np.cos(angles), np.sin(angles), 0 * angles]


def keys_of(tensors, events, repeats, volume=1.0):
    """The keys of a model. A case more than the events have channels is a residual stress."""
    fields = [{"file": jr.StressField.from_points(volume, case)} for case in tensors.swapaxes(0, 1)]
    return keys_with(fields, events, repeats)


def keys_with(cases, events, repeats):
    names = [f"F{k}" for k in range(events[0].shape[1])]
    listed = [
        {"history": dict(zip(names, loads.T, strict=True)), "repeats": count}
        for loads, count in zip(events, repeats, strict=True)
    ]
    residual = cases[-1] if len(cases) > len(names) else None
    return {
        "channels": dict(zip(names, cases, strict=False)),
        "events": listed,
        "residual": residual,
    }


def written_out(events, repeats):
    """The whole schedule, with a last channel of ones."""
    whole = np.vstack([np.tile(loads, (n, 1)) for loads, n in zip(events, repeats, strict=True)])
    return np.c_[whole, np.ones(len(whole))]


def cycles_of(signal):
    """The amplitudes, means and counts of a signal that repeats."""
    signal = np.roll(signal, -signal.argmax())
    ranges, means, counts = np.array([*rainflow.extract_cycles(np.r_[signal, signal[0]])]).T[:3]
    return ranges / 2, means, counts


def damage_of(signal, c, miner="elementary"):
    (a, m, counts), M = cycles_of(signal), c["mean_sensitivity"]
    high = (1 + M) / (1 + M / 3) * (a + M / 3 * np.minimum(m, 3 * a))
    over = np.select([m < -a, m <= a], [a * (1 - M), a + M * m], high) / c["fatigue_amplitude"]
    under = {
        "elementary": over ** c["slope"],
        "haibach": over ** (2 * c["slope"] - 1),
        "original": 0,
    }
    return (
        counts @ np.where(over < 1, under[miner], over ** c["slope"]) / c["knee"] / c["damage_sum"]
    )


def on_planes(tensors, loads, normals):
    """The normal stress (planes, times) at one node."""
    weights = np.einsum("pi,cij,pj->pc", normals, tensors[:, AS_MATRIX], normals)
    return weights @ loads[:, : len(tensors)].T


def life_of(tensors, loads, c, miner="elementary", planes=90):
    each = (on_planes(node, loads, ring(planes)) for node in tensors)
    return 1 / max(damage_of(signal, c, miner) for node in each for signal in node)
