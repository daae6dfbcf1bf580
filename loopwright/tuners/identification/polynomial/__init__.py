"""ARX, ARMAX, output-error and Box-Jenkins models from a record."""

from loopwright.tuners.identification.polynomial.fit import PolynomialFit, fit_polynomial

__all__ = ["PolynomialFit", "fit_polynomial"]
