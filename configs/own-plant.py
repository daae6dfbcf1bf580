"""The equations of the plant in own-plant.yaml."""

import math


def cone_tank(x, u, p, dx):
    """The level in m of a conical tank, filled through a valve (u, in %) and drained by gravity."""
    flow_per_percent, outlet, area_at_one_metre = p[0], p[1], p[2]
    level = max(x[0], 0.01)
    dx[0] = (flow_per_percent * u - outlet * math.sqrt(level)) / (area_at_one_metre * level**2)
    return x[0]
