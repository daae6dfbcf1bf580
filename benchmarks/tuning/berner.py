"""The peer: Berner's asymmetric relay, read into a first-order model and the AMIGO PI rule.

After J. Berner, "Automatic Controller Tuning using Relay-based Model Identification" (Lund, 2017),
with the formulas as the Modelica Buildings Library documents them. It is told the noise, which
the original measures, and starts at its full size, which the original ramps up to.
"""

import math

import numpy as np

ASYMMETRY = 2.0
SETTLED = 0.02  # the change of the period from one cycle to the next
MOST_CYCLES = 12
INTEGRATING = 0.1  # the normalised delay below which the model is an integrator


def relay_test(step, rest, high, hysteresis, most_scans):
    """`step(output)` gives the next measurement. Returns the last cycle, and the scans taken."""
    origin = np.mean([step(rest) for _ in range(10)])
    is_on, switches, values = True, [], []
    while len(switches) <= 2 * MOST_CYCLES and len(values) < most_scans:
        values.append(step(rest + (high if is_on else -high / ASYMMETRY)) - origin)
        if values[-1] * (1 if is_on else -1) > hysteresis:
            is_on = not is_on
            switches.append(len(values))
            periods = np.diff(switches[::2])
            if not is_on and len(periods) > 1 and abs(periods[-1] / periods[-2] - 1) <= SETTLED:
                break
    if len(switches) < 3 or is_on:
        return None, len(values)
    first, middle, last = switches[-3:]
    return (last - middle, middle - first, sum(values[first:last])), len(values)


def amigo_gains(on, off, area, high, hysteresis, period):
    """From a cycle's times in scans and the sum of its measurements; None if no model fits it."""
    low, ratio = high / ASYMMETRY, min(max(on / off, off / on), ASYMMETRY)
    normalised = (ASYMMETRY - ratio) / (ASYMMETRY - 1) / (0.35 * ratio + 0.65)
    if normalised < INTEGRATING:
        slope = 2 * (area / (on + off) * (high + low) / (high - low) + hysteresis) / (high * on)
        delay = (high * on - 2 * hysteresis / slope) / (high + low)
        is_sound = slope > 0 and delay > 0
        return {"kp": 0.35 / (slope * delay), "ti": 13.4 * delay * period} if is_sound else None
    gain, share = area / (high * on - low * off), min(normalised / (1.001 - normalised), 100)
    if gain * high <= hysteresis:
        return None
    reach = hysteresis / gain
    lag = on / math.log((reach - low + math.exp(share) * (high + low)) / (high - reach))
    delay = lag * share
    kp = (0.15 + (0.35 - delay * lag / (delay + lag) ** 2) * lag / delay) / gain
    ti = 0.35 * delay + 13 * delay * lag**2 / (lag**2 + 12 * delay * lag + 7 * delay**2)
    return {"kp": kp, "ti": ti * period}
