"""A test batch of 133 processes, after that of Åström and Hägglund (whose original has 134)."""

import numpy as np

LAGS = [
    0.02,
    0.05,
    0.1,
    0.2,
    0.3,
    0.5,
    0.7,
    1,
    1.3,
    1.5,
    2,
    4,
    6,
    8,
    10,
    20,
    50,
    100,
    200,
    500,
    1000,
]
DELAYS = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
TENTHS = [n / 10 for n in range(1, 12)]

BATCH = [
    *(f"exp(-s)/(1+{t}s)" for t in LAGS),
    *(f"exp(-s)/(1+{t}s)^2" for t in [0.01, *LAGS[:-1]]),
    *(f"1/((1+s)(1+{t}s)^2)" for t in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10)),
    *(f"1/(1+s)^{n}" for n in range(3, 9)),
    *(f"1/((1+s)(1+{a}s)(1+{a**2:g}s)(1+{a**3:g}s))" for a in TENTHS[:9]),
    *(f"exp(-{d}s)/(s(1+{1 - d:g}s))" for d in DELAYS),
    *(f"{t}exp(-{d}s)/((1+{t}s)(1+{1 - d:g}s))" for t in (1, 2, 5, 10) for d in DELAYS),
    *(f"(1-{a}s)/(1+s)^3" for a in TENTHS),
    *(f"1/((1+s)({t**2:g}s^2+{1.4 * t:g}s+1))" for t in TENTHS[:10]),
]


def other_process(seed):
    """Not from the batch: any gain and time scale, up to four lags, a zero, a resonance."""
    draw = np.random.default_rng(seed)
    scale = 10 ** draw.uniform(-1, 3)
    factors = [
        f"({scale * 10 ** draw.uniform(-1.5, 1):.4g}s+1)" for _ in range(draw.integers(1, 5))
    ]
    if draw.random() < 0.2:
        factors.append(f"({scale**2:.4g}s^2+{2 * scale * draw.uniform(0.3, 0.9):.4g}s+1)")
    if draw.random() < 0.15:
        factors.append(f"({10 * scale:.4g}s)")
    zero = (
        f"({scale * draw.uniform(-0.5, 1):.4g}s+1)"
        if len(factors) > 2 and draw.random() < 0.4
        else ""
    )
    gain, delay = 10 ** draw.uniform(-2, 2), scale * 10 ** draw.uniform(-1.5, 0.5)
    return f"{gain:.4g}{zero}exp(-{delay:.4g}s)/({''.join(factors)})"
