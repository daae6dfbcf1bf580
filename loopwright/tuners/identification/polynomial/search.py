"""Selection of the orders, the delay and the starting condition."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.tuners.identification.polynomial.estimate import Estimate, estimate, parameter_count
from loopwright.tuners.identification.polynomial.scan import scan_arx, scan_lag
from loopwright.tuners.identification.polynomial.structure import (
    LOWEST_ORDER,
    ORDER_NAMES,
    Kind,
    Orders,
)

_HIGHEST_SELECTED_ORDER = 5
_SAMPLES_PER_PARAMETER = 3
_FEWEST_INDEPENDENT_SAMPLES = 50
_MOST_MOVES = 40


def select_model(u: Floats, y: Floats, kind: Kind, given: Mapping[str, int]) -> Estimate:
    """The model with the lowest BIC that a descent from the scanned delays reaches."""
    search = _Search(u, y, kind, given)
    seeds = list(search.seeds())
    if not seeds:
        raise InputError(
            f"{len(y)} samples are too few to estimate this {kind.upper()} model; "
            "lower --orders or record a longer test"
        )
    search.discount_correlation(min(seeds, key=search.criterion))
    # Each scan's delay gets its own descent, since the criterion has many minima in the delay.
    best_seeds = {seed.orders.nk: seed for seed in sorted(seeds, key=search.criterion)[::-1]}
    best = min((search.descend(seed) for seed in best_seeds.values()), key=search.criterion)
    search.discount_correlation(best)
    rivals = [best, *search.from_either_start(best.orders, best)]
    return search.descend(min(rivals, key=search.criterion))


class _Search:
    def __init__(self, u: Floats, y: Floats, kind: Kind, given: Mapping[str, int]) -> None:
        self._u, self._y, self._kind, self._given = u, y, kind, given
        self._free = [name for name in ORDER_NAMES[kind] if name not in given]
        self._poles = "na" if "na" in ORDER_NAMES[kind] else "nf"
        self._time_constant, self._lag_delay = scan_lag(u, y)
        self._independent_samples = float(len(y))
        self._estimates: dict[tuple[Orders, int], Estimate] = {}

    def criterion(self, model: Estimate) -> float:
        count = self._independent_samples
        # Leaving samples out can lower the variance by luck: charge three standard deviations.
        luck = 3 * math.sqrt(2 * model.skipped * count / len(self._y))
        # OE can chase a drift with a pole on the unit circle, which ruins the gain. A real
        # integrator does far better than halve the variance.
        handicap = 2 if self._kind == "oe" and not model.settles else 1
        return (
            count * math.log(model.variance * handicap) + model.parameters * math.log(count) + luck
        )

    def discount_correlation(self, model: Estimate) -> None:
        """OE's errors need not be white, and BIC would spend poles on following their drift."""
        if self._kind == "oe":
            errors = model.errors
            correlation = max(float(errors[1:] @ errors[:-1]) / len(errors) / model.variance, 0)
            count = len(self._y) * (1 - correlation) / (1 + correlation)
            self._independent_samples = max(count, min(_FEWEST_INDEPENDENT_SAMPLES, len(self._y)))

    def seeds(self) -> Iterator[Estimate]:
        delays = {self._lag_delay}
        if "nk" in self._free:
            delays.add(scan_arx(self._u, self._y))
        for delay in sorted(delays):
            for order in (1, 2):
                values = {name: delay if name == "nk" else order for name in self._free}
                yield from self.from_either_start(Orders(**values, **self._given), None)

    def from_either_start(self, orders: Orders, near: Estimate | None) -> Iterator[Estimate]:
        """These orders for a process at rest, and for one that is moving as the record begins."""
        skipped = orders.nk + max(orders.na, orders.nb, _HIGHEST_SELECTED_ORDER)
        # With no later move, a free initial state would explain the whole response.
        later = self._u[skipped - orders.nk : -orders.nk]
        moves_later = len(later) > 0 and np.ptp(later) > 0.1 * np.abs(self._u).max()
        for start in (0, skipped) if moves_later else (0,):
            if model := self._estimate(orders, start, near):
                yield model

    def descend(self, best: Estimate) -> Estimate:
        for _ in range(_MOST_MOVES):
            rivals = [self._estimate(orders, best.skipped, best) for orders in self._near(best)]
            winner = min([best, *filter(None, rivals)], key=self.criterion)
            if winner is best:
                break
            best = winner
        return best

    def _near(self, model: Estimate) -> Iterator[Orders]:
        poles = self._poles
        steps = [{name: 1} for name in self._free]
        steps += [{"nk": jump} for jump in (2, 4, 12) if jump <= model.orders.nk + 1]
        # Zeros and lags both stand in for delay, so they have to move together with it.
        steps += [{"nk": 1, "nb": -1}, {"nk": 1, poles: -1}, {poles: 1, "nb": 1}]
        steps += [{"nk": max(2, model.orders.nk // 4), poles: -1}]
        steps += [{"nk": 1, "nb": -1, poles: -1}, {"nc": 1, "nd": 1}, {"nc": 1, "nd": -1}]
        steps += [{"na": 1, "nc": 1}, {"na": 1, "nb": 1, "nc": 1}]
        current = model.orders._asdict()
        for step in steps:
            if not all(name in self._free for name in step):
                continue
            for sign in (1, -1):
                changed = {name: current[name] + sign * change for name, change in step.items()}
                if all(self._allows(name, value) for name, value in changed.items()):
                    yield model.orders._replace(**changed)

    def _allows(self, name: str, value: int) -> bool:
        highest = len(self._y) // 2 if name == "nk" else _HIGHEST_SELECTED_ORDER
        return LOWEST_ORDER[name] <= value <= highest

    def _estimate(self, orders: Orders, skipped: int, near: Estimate | None) -> Estimate | None:
        responding = len(self._y) - max(skipped, orders.nk)
        if responding < _SAMPLES_PER_PARAMETER * parameter_count(orders, skipped):
            return None
        if (orders, skipped) not in self._estimates:
            self._estimates[orders, skipped] = estimate(
                self._u,
                self._y,
                orders,
                skipped,
                self._time_constant,
                near.polynomials if near else None,
            )
        return self._estimates[orders, skipped]
