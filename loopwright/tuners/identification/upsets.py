"""What moves the output besides the input, as a linear system driven by chance.

Every size is the logarithm of a standard deviation at the output, over that of the sensor's white
noise, and −∞ where there is no such upset. Time is counted in samples.
"""

import math

import numpy as np

from loopwright._base.jit import Floats, compile_cached
from loopwright.tuners.identification.basis import transition

# Places in a fit's parameters. The first four are a structure's shape.
DELAY, LAG, DAMPING, THIRD_LAG = range(4)
BACKLASH = 4  # a share of the input's swing
TRAVEL = 5  # the time that the valve takes for that swing, in paces
BEND = 6  # the share of its slope that it lacks above its start; if negative, below
LOAD, LOAD_TIME = 7, 8  # a wander at the process's input; a slow one is a random walk
UNREST = 9  # of the process in the first sample
DRIFT = 10  # a steady slope of the output
COLOUR, COLOUR_TIME = 11, 12  # noise through a lag; a slow one is a wander of the output
CYCLE, CYCLE_RATE, CYCLE_FADING = 13, 14, 15  # a neighbour's oscillation
MEASURED = 16  # from here on, the shape of each measured disturbance's own path
PATH = 3  # parameters: a delay, a lag and a damping

VALVE = (BACKLASH, TRAVEL, BEND)  # each is 0 for a sound valve
SIZES = (LOAD, UNREST, DRIFT, COLOUR, CYCLE)


@compile_cached
def upset_system(den: Floats, parameters: Floats, stride: int, pace: float) -> Floats:
    """The `system` of `whiten`, for steps of `stride` samples.

    Loads are sized by their effect over `pace` samples, so that a size means the same whatever
    the lags are.
    """
    order = len(den) - 1
    load, unrest = math.exp(parameters[LOAD]), math.exp(parameters[UNREST])
    drift, colour = math.exp(parameters[DRIFT]), math.exp(parameters[COLOUR])
    cycle = math.exp(parameters[CYCLE])
    has_process = load > 0.0 or unrest > 0.0
    size = 1 + (drift > 0.0) + (order + 1) * has_process + (load > 0.0)
    size += (colour > 0.0) + 2 * (cycle > 0.0)
    system = np.zeros((size + 3, size))
    seen, gained, initial = system[size], system[size + 1], system[size + 2]
    system[0, 0], seen[0], at = 1.0, 1.0, 1
    if drift > 0.0:
        system[0, at], system[at, at], initial[at] = stride, 1.0, (drift / pace) ** 2
        at += 1
    if has_process:
        step, attenuation = transition(den, float(stride)), 0j
        for i in range(order + 1):
            attenuation = attenuation * 1j / pace + den[i]
            initial[at + i] = (unrest / pace**i) ** 2
            for j in range(order + 1):
                system[at + i, at + j] = step[i, j]
        seen[at], initial[at + order] = 1.0, (unrest * abs(attenuation)) ** 2  # a steady load
        wander = at + order + 1
        if load > 0.0:
            for i in range(order):
                system[at + i, wander] = step[i, order]
            system[wander, wander] = math.exp(-stride / math.exp(parameters[LOAD_TIME]))
            gained[wander] = (load * abs(attenuation)) ** 2 * stride / pace
        at = wander + (load > 0.0)
    if colour > 0.0:
        time = math.exp(parameters[COLOUR_TIME])
        kept = math.exp(-stride / time)
        initial[at] = colour**2 * (1.0 + time / pace)
        system[at, at], seen[at], gained[at] = kept, 1.0, initial[at] * (1.0 - kept**2)
        at += 1
    if cycle > 0.0:
        angle = stride * math.exp(parameters[CYCLE_RATE])
        kept = math.exp(-angle * math.exp(parameters[CYCLE_FADING]))
        system[at, at + 1] = kept * math.sin(angle)
        system[at + 1, at], seen[at] = -kept * math.sin(angle), 1.0
        for i in range(at, at + 2):
            system[i, i], initial[i] = kept * math.cos(angle), cycle**2
            gained[i] = cycle**2 * (1.0 - kept**2)
    return system
