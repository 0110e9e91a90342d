"""Write three synthetic events, each with three forces that are out of phase."""

import numpy as np

RATE, WEIGHT = 200, 0.6  # points a second; kN
random = np.random.default_rng(1)


def noise(count, lowest, highest):
    """With a standard deviation of 1, between two frequencies."""
    spectrum = np.fft.rfft(random.normal(size=count))
    frequencies = np.fft.rfftfreq(count, 1 / RATE)
    signal = np.fft.irfft(spectrum * ((frequencies >= lowest) & (frequencies <= highest)), count)
    return signal / signal.std()


def blow(count, start, frequency, decay):
    time = (np.arange(count) / RATE - start).clip(0)
    return np.sin(2 * np.pi * frequency * time) * np.exp(-decay * time)


def save(name, x, y, z):
    table, header = (
        np.c_[np.arange(len(x)) / RATE, x, y, WEIGHT + z],
        "time [s],Fx [kN],Fy [kN],Fz [kN]",
    )
    np.savetxt(f"{name}.csv", table, "%.3f", ",", header=header, comments="")


if __name__ == "__main__":
    n = 10_000
    save("highway", 0.22 * noise(n, 2, 16), 0.3 * noise(n, 0.2, 8), 0.3 * noise(n, 1, 14))
    n = 8000
    up = noise(n, 6, 20)
    save("cobbles", 0.15 * up + 0.475 * noise(n, 6, 20), 0.5 * noise(n, 3, 18), 0.75 * up)
    n = 2000
    x = 4 * blow(n, 3, 7, 5) + 0.1 * noise(n, 2, 16)
    y = -3.6 * blow(n, 3.04, 5, 5) + 3 * blow(n, 7, 5, 5) + 0.1 * noise(n, 1, 8)
    save("kerb", x, y, 2.5 * blow(n, 3.02, 11, 6) + 0.1 * noise(n, 1, 14))
