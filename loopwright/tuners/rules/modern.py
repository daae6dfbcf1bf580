"""The rules of Singh's thesis, and those that practitioners use most."""

from loopwright.control.settings import Gains
from loopwright.tuners.rules.process import FirstOrder, Process
from loopwright.tuners.rules.rule import Form, Knobs, Rule


def amigo(process: Process, form: Form, _: Knobs) -> Gains:
    if process.is_integrating:
        slope, _lag, delay = process.integrator()
        if form == "pi":
            return Gains(0.35 / (slope * delay), 13.4 * delay)
        return Gains(0.45 / (slope * delay), 8 * delay, delay / 2)
    gain, lag, delay = process.first_order()
    if form == "pi":
        kp = 0.15 + (0.35 - delay * lag / (delay + lag) ** 2) * lag / delay
        ti = 0.35 * delay + 13 * delay * lag**2 / (lag**2 + 12 * delay * lag + 7 * delay**2)
        return Gains(kp / gain, ti)
    ti = delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag)
    return Gains((0.2 + 0.45 * lag / delay) / gain, ti, 0.5 * delay * lag / (0.3 * delay + lag))


def _guided_tau_c(model: FirstOrder, form: Form) -> float:
    """Table 5.2 of the thesis, with its robust choice where the delay dominates."""
    if model.delay < 0.5 * model.lag:
        return max(model.lag / 2, 2 * model.delay)
    return (2.0 if form == "pid" else 1.5) * model.delay


def _imc(process: Process, form: Form, knobs: Knobs) -> Gains:
    gain, lag, delay = model = process.first_order(needs_delay=False)
    tau_c = knobs.tau_c or _guided_tau_c(model, form)
    if form == "pi":
        return Gains(lag / (gain * (tau_c + delay)), lag)
    ti = lag + delay / 2
    return Gains(ti / (gain * (tau_c + delay / 2)), ti, lag * delay / (2 * ti))


def _znimc(process: Process, form: Form, knobs: Knobs) -> Gains:
    """IMC's gain and derivative time with Ziegler and Nichols's integral time."""
    imc = _imc(process, form, knobs)
    return Gains(imc.kp, process.ultimate()[1] / 2, imc.td)


def _vilanova(process: Process, form: Form, _: Knobs) -> Gains:
    gain, lag, delay = process.first_order()
    ti = lag + 0.03 * delay
    return Gains(ti / (2.65 * gain * delay), ti)


def _simc(process: Process, form: Form, knobs: Knobs) -> Gains:
    """The PID cancels a second lag; without one its derivative time is a third of the delay."""
    if process.is_integrating:
        slope, second_lag, delay = process.integrator(keep_lag=form == "pid")
        lag = float("inf")
    else:
        two_lags = process.second_order() if form == "pid" else None
        if two_lags:
            gain, lag, second_lag, delay = two_lags
        else:
            (gain, lag, delay), second_lag = process.first_order(needs_delay=False), 0.0
        slope = gain / lag
    closed = (knobs.tau_c or delay) + delay
    td = (second_lag or delay / 3) if form == "pid" else 0.0
    return Gains.from_series(1 / (slope * closed), min(lag, 4 * closed), td)


def _lambda(process: Process, form: Form, knobs: Knobs) -> Gains:
    if process.is_integrating:
        slope, _, delay = process.integrator()
        arrest = knobs.tau_c or 3 * delay
        return Gains((2 * arrest + delay) / (slope * (arrest + delay) ** 2), 2 * arrest + delay)
    gain, lag, delay = process.first_order(needs_delay=False)
    return Gains(lag / (gain * ((knobs.tau_c or max(lag, 3 * delay)) + delay)), lag)


_TAU_C, _OR_RAMP = ("tau_c",), "FOPDT, integrating"

RULES = [
    Rule("amigo", "Åström and Hägglund", "pi pid", amigo, _OR_RAMP),
    Rule("simc", "Skogestad", "pi pid", _simc, "FOPDT, SOPDT, integrating", knobs=_TAU_C),
    Rule("lambda", "common practice", "pi", _lambda, _OR_RAMP, knobs=_TAU_C),
    Rule("imc", "Singh, chapter 5", "pi pid", _imc, knobs=_TAU_C),
    Rule("znimc", "Singh, chapter 5", "pid", _znimc, knobs=_TAU_C),
    Rule("vilanova", "Vilanova, in Singh", "pi", _vilanova),
]
