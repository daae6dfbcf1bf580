"""The rules that Shahrokhi and Zomorrodi compare. K, T and L are gain, lag and delay."""

from loopwright.control.settings import Gains
from loopwright.tuners.rules.process import Process
from loopwright.tuners.rules.rule import Filtered, Form, Formula, Knobs, Rule

_QUARTER_DECAY = 0.25
_EMPIRICAL = (0.1, 1.0)

_Row = tuple[float, float, float]  # factors for kp, ti and td; a ti of 0 means none


def _from_oscillation(decay_ratio: float = 1.0, **rows: _Row) -> Formula:
    def formula(process: Process, form: Form, _: Knobs) -> Gains:
        gain, period = process.ultimate(decay_ratio)
        kp, ti, td = rows[form]
        return Gains(kp * gain, ti * period or None, td * period)

    return formula


def _from_reaction(ti_from_lag: bool = False, **rows: _Row) -> Formula:
    def formula(process: Process, form: Form, _: Knobs) -> Gains:
        kp, ti, td = rows[form]
        if process.is_integrating and not ti_from_lag:
            slope, _lag, delay = process.integrator()
            return Gains(kp / (slope * delay), ti * delay or None, td * delay)
        gain, lag, delay = process.first_order()
        return Gains(
            kp * lag / (gain * delay), ti * (lag if ti_from_lag else delay) or None, td * delay
        )

    return formula


def _cohen_coon(process: Process, form: Form, _: Knobs) -> Gains:
    gain, lag, delay = process.first_order()
    r = delay / lag
    kp, ti, td = {
        "p": (1 + r / 3, 0, 0),
        "pi": (0.9 + r / 12, (30 + 3 * r) / (9 + 20 * r), 0),
        "pd": (1.25 + r / 6, 0, (6 - 2 * r) / (22 + 3 * r)),
        "pid": (4 / 3 + r / 4, (32 + 6 * r) / (13 + 8 * r), 4 / (11 + 2 * r)),
    }[form]
    return Gains(kp / (gain * r), ti * delay or None, td * delay)


def _morari(improved: bool) -> Formula:
    def formula(process: Process, form: Form, knobs: Knobs) -> Gains | Filtered:
        gain, lag, delay = process.first_order(needs_delay=False)
        speed = knobs.tau_c or max((0.25 if form == "pid" else 1.7) * delay, 0.2 * lag)
        ti = lag + delay / 2 if improved or form == "pid" else lag
        if form == "pi":
            return Gains(ti / (gain * speed), ti)
        gains = Gains(ti / (gain * (speed + delay)), ti, lag * delay / (2 * lag + delay))
        return Filtered(gains, speed * delay / (2 * (speed + delay)))

    return formula


def _least_error(for_load: bool, *table: float) -> Formula:
    a1, b1, a2, b2, a3, b3 = table

    def formula(process: Process, form: Form, _: Knobs) -> Gains:
        gain, lag, delay = process.first_order()
        r = delay / lag
        ti = lag / a2 * r**b2 if for_load else lag / (a2 + b2 * r)
        return Gains(a1 / gain * r**b1, ti, a3 * lag * r**b3)

    return formula


def _refined(process: Process, form: Form, _: Knobs) -> Gains:
    ku, tu = process.ultimate()
    kappa = ku * process.static_gain()
    if not 1.2 <= kappa <= 15:
        process.notes[f"outside the rule's range: K·Ku is {kappa:.3g}, not 1.2 to 15"] = None
    return Gains(ku * 5 / 6 * (12 + kappa) / (15 + 14 * kappa), tu * (4 * kappa / 15 + 1) / 5)


_ZN, _CHR, _CYCLE = "Ziegler and Nichols", "Chien, Hrones and Reswick", "Ku, Tu"
_LOPEZ, _ROVIRA, _MORARI = "Lopez et al.", "Rovira et al.", "Morari and Zafiriou"
_ALL_THREE, _OR_RAMP = "p pi pid", "FOPDT, integrating"

# fmt: off
RULES = [
    Rule("ziegler-nichols", _ZN, _ALL_THREE, takes=_CYCLE, formula=_from_oscillation(
        p=(0.5, 0, 0), pi=(0.45, 1 / 1.2, 0), pid=(0.6, 1 / 2, 1 / 8))),
    Rule("some-overshoot", f"modified {_ZN}", "pid", takes=_CYCLE, formula=_from_oscillation(
        pid=(0.33, 1 / 2, 1 / 3))),
    Rule("no-overshoot", f"modified {_ZN}", "pid", takes=_CYCLE, formula=_from_oscillation(
        pid=(0.2, 1 / 2, 1 / 3))),
    Rule("tyreus-luyben", "Tyreus and Luyben", "pi pid", takes=_CYCLE, formula=_from_oscillation(
        pi=(1 / 3.2, 2.2, 0), pid=(1 / 2.2, 2.2, 1 / 6.3))),
    Rule("refined-ziegler-nichols", "Hang, Åström and Ho", "pi", _refined, "Ku, Tu, K",
         caution="the formula was not checked against the original paper"),
    Rule("damped-oscillation", "Shahrokhi and Zomorrodi", _ALL_THREE, takes="any model",
         formula=_from_oscillation(
             _QUARTER_DECAY, p=(1.1, 0, 0), pi=(1.1, 1 / 2.6, 0), pid=(1.1, 1 / 3.6, 1 / 9))),
    Rule("ziegler-nichols-open", _ZN, _ALL_THREE, _from_reaction(
        p=(1, 0, 0), pi=(0.9, 1 / 0.3, 0), pid=(1.2, 2, 0.5)), _OR_RAMP, _EMPIRICAL),
    Rule("chr-load-0", _CHR, _ALL_THREE, _from_reaction(
        p=(0.3, 0, 0), pi=(0.6, 4, 0), pid=(0.95, 2.4, 0.42)), _OR_RAMP, _EMPIRICAL),
    Rule("chr-load-20", _CHR, _ALL_THREE, _from_reaction(
        p=(0.7, 0, 0), pi=(0.7, 2.3, 0), pid=(1.2, 2, 0.42)), _OR_RAMP, _EMPIRICAL),
    Rule("chr-setpoint-0", _CHR, _ALL_THREE, _from_reaction(
        True, p=(0.3, 0, 0), pi=(0.35, 1.2, 0), pid=(0.6, 1, 0.5)), ratios=_EMPIRICAL),
    Rule("chr-setpoint-20", _CHR, _ALL_THREE, _from_reaction(
        True, p=(0.7, 0, 0), pi=(0.6, 1, 0), pid=(0.95, 1.4, 0.47)), ratios=_EMPIRICAL),
    Rule("cohen-coon", "Cohen and Coon", "p pi pd pid", _cohen_coon, ratios=_EMPIRICAL),
    Rule("imc-morari", _MORARI, "pi pid", _morari(False), knobs=("tau_c",)),
    Rule("imc-morari-improved", _MORARI, "pi", _morari(True), knobs=("tau_c",)),
    Rule("lopez-ise", _LOPEZ, "pid", _least_error(
        True, 1.495, -0.945, 1.101, 0.771, 0.560, 1.006), ratios=_EMPIRICAL),
    Rule("lopez-iae", _LOPEZ, "pid", _least_error(
        True, 1.435, -0.921, 0.878, 0.749, 0.482, 1.137), ratios=_EMPIRICAL),
    Rule("lopez-itae", _LOPEZ, "pid", _least_error(
        True, 1.357, -0.947, 0.842, 0.738, 0.381, 0.995), ratios=_EMPIRICAL),
    Rule("rovira-iae", _ROVIRA, "pid", _least_error(
        False, 1.086, -0.869, 0.740, -0.130, 0.348, 0.914), ratios=_EMPIRICAL),
    Rule("rovira-itae", _ROVIRA, "pid", _least_error(
        False, 0.965, -0.855, 0.796, -0.147, 0.308, 0.9292), ratios=_EMPIRICAL),
]
# fmt: on
