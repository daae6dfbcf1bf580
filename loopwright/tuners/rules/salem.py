"""Salem's expressions, as printed. The numbers in comments are the paper's."""

from loopwright.control.settings import Gains
from loopwright.tuners.rules.process import Process
from loopwright.tuners.rules.rule import Form, Formula, Knobs, Rule


def _first_order(process: Process, form: Form, knobs: Knobs) -> Gains:
    gain, lag, delay = process.first_order()
    area, alpha = lag * delay, knobs.alpha
    return Gains.from_parallel(
        *{
            "p": (alpha * area / gain, 0, 0),  # (17)
            "pd": (3.5 * alpha * area / gain, 0, 0.9 * area / gain),  # (21)
            "pi": (1.5 * alpha * gain / area, 1.5 * delay / lag, 0),  # (23a)
            "pid": (0.5 * alpha * area, 0.5 * knobs.beta * area, 0.01 / delay),  # Table 7(a)
        }[form]
    )


def _small_gain(process: Process, form: Form, knobs: Knobs) -> Gains:
    gain, lag, delay = process.first_order()
    area, alpha = lag * delay, knobs.alpha
    if form == "pi":  # (24)
        return Gains(15 * alpha * gain / area, delay / (knobs.beta * gain))
    if form == "pd":  # (22)
        return Gains.from_parallel(alpha * area / (10 * gain), 0, 0.2 * area / gain)
    return Gains(10 * alpha * area / gain)  # (18)


def _ratio(process: Process, form: Form, knobs: Knobs) -> Gains:
    """(22b) and (24b); (24c) is the PI with an alpha of 0.3."""
    gain, lag, delay = process.first_order()
    kp = knobs.alpha * lag / (gain * delay)
    return Gains(kp, knobs.beta * lag) if form == "pi" else Gains(kp, None, delay / 2)


def _second_order(small_gain: bool) -> Formula:
    def formula(process: Process, form: Form, knobs: Knobs) -> Gains:
        gain, zeta, omega, delay = process.oscillator()
        lag = 1 / (zeta * omega)  # the paper's T, as its Tables 3 and 6 show
        if form == "p":  # (20)
            return Gains(knobs.alpha * lag / gain)
        if form == "pi":  # (25)
            ki = knobs.alpha * (zeta + omega) * lag
            return Gains.from_parallel(knobs.alpha * 0.01 / (ki * zeta * lag * delay), ki)
        ki = knobs.beta * delay * omega * (zeta if small_gain else 1 / (2 * zeta))  # Table 9(a)
        return Gains.from_parallel(knobs.alpha, ki, knobs.epsilon * delay * lag / 2)

    return formula


_KNOBS = ("alpha", "beta", "epsilon")
_AS_PRINTED = "as printed, in seconds: the formula is not dimensionally consistent"

RULES = [
    Rule(name, "Salem", forms, formula, takes, knobs=_KNOBS, caution=caution)
    for name, forms, formula, takes, caution in (
        ("salem", "p pi pd pid", _first_order, "FOPDT", _AS_PRINTED),
        ("salem-small-gain", "p pi pd", _small_gain, "FOPDT", _AS_PRINTED),
        ("salem-ratio", "pi pd", _ratio, "FOPDT", ""),
        ("salem-sopdt", "p pi pid", _second_order(False), "SOPDT", _AS_PRINTED),
        ("salem-sopdt-small-gain", "pid", _second_order(True), "SOPDT", _AS_PRINTED),
    )
]
