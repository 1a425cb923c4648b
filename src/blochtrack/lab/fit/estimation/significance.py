"""The one rule of significance, by which a wider model is preferred to a narrower one."""

import math

import numpy as np

SIGNIFICANT = 4.5  # in log-likelihood, beyond the charge
DECISIVE = 8  # four errors, for what biases no other value; a fit makes a dozen such tests
FEWEST_SHOTS = 30  # from which their mean is nearly normal


def bic_penalty(samples: float, parameters: float = 1, starts: float = 1) -> float:
    """Give what the Bayesian information criterion charges, and a search over so many starts."""
    return parameters * math.log(max(samples, 2)) / 2 + math.log(starts)


def net_gain(gain: float, samples: float, parameters: float = 1, starts: float = 1) -> float:
    """Give a gain in log-likelihood less its charge, for each sample, or 0 if it may be chance.

    For one parameter and 100,000 samples, that asks for 4.5 standard errors.
    """
    net = gain - bic_penalty(samples, parameters, starts)
    return float(net / samples) if net > SIGNIFICANT else 0.0


def supported_terms(terms: np.ndarray, covariance: np.ndarray, samples: float) -> int:
    """Give how many of a series' first terms gain their charge, if the likelihood is quadratic."""
    costs = [
        terms[n:] @ np.linalg.solve(covariance[n:, n:], terms[n:]) / 2 + bic_penalty(samples, n)
        for n in range(len(terms) + 1)
    ]
    return int(np.argmin(costs))
