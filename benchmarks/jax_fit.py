"""The benchmark's fit in JAX: `scan`, automatic gradients and L-BFGS, in double precision.

It is given the whitening's order, the signs, well-scaled coordinates, and a start near the truth,
all of which ours has to find. It computes no errors.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from tests.common.raw_records import DT

BATCH = 2000  # shots in a call, which keeps the backward pass in the cache


def fit(raw: np.ndarray) -> dict[str, float]:
    import jax
    import jax.numpy as jnp
    from jax.scipy.linalg import expm

    jax.config.update("jax_enable_x64", True)

    def log_likelihood(x: Any, values: Any) -> Any:
        tau, eta, rabi, decay, offset, noise, a1, a2 = jnp.exp(x[0]), jnp.exp(x[1]), *x[2:]
        s, spread = DT / tau, jnp.exp(noise)
        v = (values - offset) * (1 - a1 - a2) / spread / jnp.sqrt(s)
        lagged = jnp.concatenate([v[:1], (v[1:2] - a1 / (1 - a2) * v[:1]) / (1 - a1 / (1 - a2))])
        u = jnp.concatenate([lagged, (v[2:] - a1 * v[1:-1] - a2 * v[:-2]) / (1 - a1 - a2)])
        m = expm(DT / 2 * jnp.array([[-decay / 2, rabi, 0], [-rabi, -decay, -decay], [0, 0, 0]]))
        damping = jnp.exp(-(1 / eta - 1) / 2 * s)

        def drift(a: Any, z: Any) -> tuple[Any, Any]:  # y stays 0
            return m[0, 0] * a + m[0, 1] * z + m[0, 2], m[1, 0] * a + m[1, 1] * z + m[1, 2]

        def step(state: tuple[Any, Any], sample: Any) -> tuple[tuple[Any, Any], Any]:
            (a, z), rising = drift(*state), jnp.exp(s * sample)
            cosh, sinh = (rising + 1 / rising) / 2, (rising - 1 / rising) / 2
            growth = cosh + z * sinh
            return drift(a * damping / growth, (sinh + z * cosh) / growth), jnp.sum(
                jnp.log(growth) - s / 2 * sample**2
            )

        terms = jax.lax.scan(step, (jnp.zeros(u.shape[1]), jnp.ones(u.shape[1])), u)[1]
        return terms[2:].sum() - u[2:].size * (s / 2 + noise)

    both = jax.jit(jax.value_and_grad(log_likelihood))
    batches = [
        jnp.asarray(part.T) for part in np.split((raw - raw.mean()) / raw.std(), len(raw) // BATCH)
    ]
    start = np.array([np.log(0.8), np.log(0.5), 4.7, 0.05, 0.0, -0.2, 0.65, -0.15])
    scale = np.array([15, 20, 20, 15, 1, 0.7, 1, 1]) / np.sqrt(raw.size)  # about the errors

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        parts = [both(start + scale * z, batch) for batch in batches]
        return -sum(float(value) for value, _ in parts), -scale * sum(
            np.asarray(slope) for _, slope in parts
        )

    found = minimize(
        loss, 0 * start, jac=True, method="L-BFGS-B", options={"gtol": 0.1, "ftol": 0.02 / raw.size}
    )
    x = start + scale * found.x
    return {"detectors.uz.tau_meas": np.exp(x[0]), "rabi.y": x[2], "passes": found.nfev}
