"""One row's log-likelihood, with its derivatives in the linear predictor η. All are concave."""

import math

from ..compiled import leaf

Terms = tuple[float, float, float, float]  # ℓ, the score s = ℓ′, the weight w = −ℓ″, and w′.


@leaf
def _log_normal_cdf(x: float) -> Terms:
    if x > -30.0:
        cdf = 0.5 * math.erfc(-x / math.sqrt(2.0))
        value, ratio = math.log(cdf), math.exp(-0.5 * x * x) / (math.sqrt(2 * math.pi) * cdf)
        gap = x + ratio
    else:  # Laplace's continued fraction.
        gap = -1 / (x + 2 / (x + 3 / (x + 4 / (x + 5 / x))))
        ratio = gap - x
        value = -0.5 * x * x - math.log(math.sqrt(2 * math.pi) * ratio)
    return value, ratio, ratio * gap, ratio * (1 - gap * (gap + ratio))


@leaf
def terms(link: int, eta: float, y: float, other: float, alpha: float) -> Terms:
    """`other` is the number of failures, or log y for a count, whose ℓ is 0 at μ = y."""
    if link == 0:
        small = math.exp(-abs(eta))
        large, trials = 1 / (1 + small), y + other
        p, q = (large, small * large) if eta > 0 else (small * large, large)
        value = (-other * eta if eta > 0 else y * eta) + trials * math.log(large)
        return value, y * q - other * p, trials * p * q, trials * p * q * (q - p)
    if link == 1:
        up = _log_normal_cdf(eta) if y else (0.0, 0.0, 0.0, 0.0)
        down = _log_normal_cdf(-eta) if other else (0.0, 0.0, 0.0, 0.0)
        value, score = y * up[0] + other * down[0], y * up[1] - other * down[1]
        return value, score, y * up[2] + other * down[2], y * up[3] - other * down[3]
    mu = math.exp(min(eta, 300.0))
    if link == 2:
        rest = other * mu
        if not y or mu > 50.0 or mu < 1e-100:
            return y * min(eta, 0.0) - rest, y * (eta < 0) - rest, rest, rest
        ratio = mu / math.expm1(mu)
        gap = 0.5 * mu + mu * mu / 12 if mu < 1e-4 else mu + ratio - 1
        value, weight = math.log(-math.expm1(-mu)), ratio * gap
        bend = ratio * (mu - weight) - weight * gap
        return y * value - rest, y * ratio - rest, y * weight + rest, y * bend + rest
    if not alpha and y > 1e6 and abs(eta - other) < 1.0:  # y log μ and μ would cancel.
        growth = math.expm1(eta - other)
        return y * (eta - other - growth), -y * growth, mu, mu
    if not alpha:
        return y * (eta - other) - (mu - y), y - mu, mu, mu
    share, change = 1 / (1 + alpha * mu), alpha * (mu - y) / (1 + alpha * y)
    growth = math.log1p(change) if change > -0.5 else -math.log(share * (1 + alpha * y))
    weight = mu * share * (1 + alpha * y) * share
    value = y * (min(eta, 300.0) - other) - (y + 1 / alpha) * growth
    return value, (y - mu) * share, weight, weight * (1 - alpha * mu) * share


@leaf
def alpha_slopes(eta: float, y: float, alpha: float) -> tuple[float, float, float]:
    """Those of a count's ℓ and s, and of log w."""
    mu = math.exp(min(eta, 300.0))
    share, gap = 1 / (1 + alpha * mu), (mu - y) / (1 + alpha * y)
    x = alpha * gap
    if abs(x) < 1e-3:
        value = gap * gap * (0.5 - x * (2 / 3 - x * (0.75 - 0.8 * x)))
    else:
        value = (-math.log(share * (1 + alpha * y)) - alpha * (mu - y) * share) / alpha**2
    return value, mu * share * (mu - y) * share, y / (1 + alpha * y) - 2 * mu * share
