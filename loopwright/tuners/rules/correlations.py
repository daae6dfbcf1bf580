"""The PI correlations of İş et al. (2015), in x = L/(L + the sum of the lags)."""

import numpy as np

from loopwright.control.settings import Gains
from loopwright.tuners.rules.process import NotApplicable, Process
from loopwright.tuners.rules.rule import Form, Formula, Knobs, Rule

# kp·K = a·x^b, then the coefficients of ti. The first ti coefficient of iae-setpoint, iae-load,
# itae-load and ise-load was illegible, and is recovered from the paper's Tables 3 and 4.
_FOPDT = {
    "iae-setpoint": (0.4591, -1.126, 0.817, -1.070),
    "itae-setpoint": (0.417, -1.174, 0.7372, -1.1),
    "ise-setpoint": (0.478, -1.183, 0.7326, -1.331),
    "itse-setpoint": (0.4342, -1.177, 0.6721, -1.253),
    "iae-load": (0.4755, -1.269, 3.54, -6.7028, 4.1042),
    "itae-load": (0.4834, -1.21, 2.118, -5.0508, 3.666),
    "ise-load": (0.5387, -1.315, 3.04, 1.5048, 0.3332),
    "itse-load": (0.5036, -1.288, 1.8377, 2.1668, 0.1714),
}
_SOPDT = {
    "iae-setpoint": (0.4082, -1.016, 0.7471, -1.326),
    "itae-setpoint": (0.4311, -0.978, 0.85, -1.172),
    "ise-setpoint": (0.4422, -1.028, 0.598, -1.592),
    "itse-setpoint": (0.4502, -0.963, 0.7106, -1.354),
    "iae-load": (0.4196, -1.184, 0.2946, -1.906),
    "itae-load": (0.4269, -1.129, 0.3128, -1.82),
    "ise-load": (0.5, -1.168, 0.3351, -1.848),
    "itse-load": (0.5206, -1.099, 0.3597, -1.765),
}


def _correlation(case: str) -> Formula:
    def formula(process: Process, form: Form, _: Knobs) -> Gains:
        if two_lags := process.second_order():
            gain, lag, second_lag, delay = two_lags
            if delay <= 0:
                raise NotApplicable("it needs a delay above 0; --scan adds the scan's own")
            a, b, c, d = _SOPDT[case]
            x = delay / (delay + lag + second_lag)
            time = delay * (delay + second_lag) / lag if case.endswith("load") else delay
            return Gains(a * x**b / gain, c * time * x**d)
        gain, lag, delay = process.first_order()
        a, b, *rest = _FOPDT[case]
        x = delay / (delay + lag)
        if case.endswith("setpoint"):
            ti = rest[0] * delay * x ** rest[1]
        else:
            ti = (delay if "ae" in case else lag) * float(np.polyval(rest, x))
        return Gains(a * x**b / gain, ti)

    return formula


# The paper states no range; this is that of its examples.
RULES = [
    Rule(f"is-{case}", "İş et al.", "pi", _correlation(case), "FOPDT, SOPDT", (0.2, 2.0))
    for case in _FOPDT
]
