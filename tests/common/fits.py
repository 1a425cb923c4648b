"""Records to fit, and a check of the fitted values."""

import blochtrack as bt


def record_of(setup, t_max=4, dt=0.02, shots=1000, steps=4, **options):
    return bt.simulate(
        setup, t_max, dt / steps, shots=shots, seed=1, save_every=steps, **options
    ).record


def assert_finds(fitted, truth, sigmas=4):
    table = fitted.table.set_index("parameter")
    for name, value in truth.items():
        assert (
            abs(table["value"][name] - value) < sigmas * table["stderr"][name] < 0.5 * abs(value)
        ), fitted
