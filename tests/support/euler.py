"""Hybrid SDEs by Euler's method with short steps, which shares no code with the package."""

import numpy as np

STEP = 0.005


def simulate(rng, times, modes, states, drift, rates, noise):
    """z (count, time) and y (count, time, ...), from those at the first time.

    Each function takes a time, all states and all modes. `rates` are those of leaving the mode, of
    which there are two. `noise` is the standard deviation of each component.
    """
    found = [(modes, states)]
    for start, end in zip(times, times[1:], strict=False):
        count = int(np.ceil((end - start) / STEP))
        h = (end - start) / max(count, 1)
        for t in start + h * (np.arange(count) + 0.5):
            jumps = rng.random(len(modes)) < rates(t, states, modes) * h
            shocks = noise(t, states, modes) * rng.standard_normal(states.shape)
            modes, states = modes ^ jumps, states + drift(t, states, modes) * h + shocks * h**0.5
        found.append((modes, states))
    return tuple(np.stack(own, axis=1) for own in zip(*found, strict=True))
