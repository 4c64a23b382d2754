"""Derive the rational approximation of Mills' ratio in dxtreme/kernels/elementary.py.

Prints the coefficients, highest power first, and their worst relative error.
"""

import sys

import mpmath as mp

# For double precision. That for single precision is 4, and is given as an argument.
DEGREE = int(sys.argv[1]) if len(sys.argv) > 1 else 9
mp.mp.dps = 80


def mills_ratio(x):
    return mp.erfc(x / mp.sqrt(2)) / 2 / mp.npdf(x)


def half_line(count):
    """Chebyshev points mapped from (-1, 1) to (0, infinity)."""
    nodes = (mp.cospi((k + mp.mpf(0.5)) / count) for k in range(count))
    return [4 * (1 + t) / (1 - t) for t in nodes]


def fit(points, rounds=6):
    """Least squares in relative error, linearised by the previous denominator."""
    target = [mills_ratio(x) for x in points]
    previous = [(1 + x) ** (DEGREE + 1) for x in points]
    for _ in range(rounds):
        rows = [
            [x**k / (f * q) for k in range(DEGREE + 1)]
            + [-(x**k) / q for k in range(1, DEGREE + 2)]
            for x, f, q in zip(points, target, previous, strict=True)
        ]
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix([1 / q for q in previous]))[0])
        numerator, denominator = solution[DEGREE::-1], [*solution[:DEGREE:-1], 1]
        previous = [horner(denominator, x) for x in points]
    return [float(c) for c in numerator], [float(c) for c in denominator]


def horner(coefficients, x):
    return mp.fsum(c * x**k for k, c in enumerate(reversed(coefficients)))


if __name__ == "__main__":
    top, bottom = fit(half_line(120))
    print("numerator", top)
    print("denominator", bottom)
    errors = (abs(horner(top, x) / horner(bottom, x) / mills_ratio(x) - 1) for x in half_line(999))
    print("worst relative error", mp.nstr(max(errors), 2))
