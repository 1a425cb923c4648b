"""What precedes the search: validating the problem, and a first look at the record."""

from dataclasses import replace

from blochtrack.lab.fit.estimation import signal_chain
from blochtrack.lab.fit.estimation.candidates import FIRST_PROBABILITY
from blochtrack.lab.fit.estimation.levels import shows_slow_jumps
from blochtrack.lab.fit.estimation.noise import with_angles
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.search import SMALL
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.emissions import Bits, Gaussian, find_bits, find_counts
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.likelihood.jumps import has_two_levels, watches_z
from blochtrack.lab.likelihood.stating import check_emission, check_scaled
from blochtrack.lab.records.options import named
from blochtrack.qubit.parameters import Parameters
from blochtrack.support.errors import InputError

_FEWEST_SAMPLES = 50


def _check_nuisances(problem: Problem) -> None:
    """Refuse to free the error of a label that the record lacks, or noise that it cannot have."""
    record, guess, free = problem.record, problem.guess, problem.free
    for row in [*free.where("outcome_error"), *free.where("outcome_asymmetry")]:
        if record.outcomes is None:
            raise InputError(
                f"{row.name} needs each shot's final result. Give {named('outcomes')}."
            )
    if free.where("preparation_error") and record.prepared is None and not any(guess.initial):
        raise InputError(
            f"preparation_error needs labels. Give {named('prepared')}, or state initial."
        )
    calibration = guess.calibration
    if free.of_parts("emission") and calibration.emission.is_plain:
        calibration = replace(calibration, emission=Gaussian(mapping_error=FIRST_PROBABILITY))
    check_emission(calibration, guess.setup, record)
    if free.of_parts("ring_up") and not calibration.emission.is_plain:
        raise InputError(
            "a ring-up needs Gaussian noise of one size. Cut it off with "
            f"{named('t_start')}, or leave out mapping_error, noise_ratio and counts."
        )


def validate_problem(problem: Problem) -> Problem:
    """Validate the problem, and drop what cannot be free, such as the angle of real values."""
    record, angles = problem.record, problem.free.where("iq_angle")
    free = problem.free.without(row for row in angles if not record.paired[row.indices[0]])
    if not free.without(free.where("rebin")):
        raise InputError("iq_angle cannot be fitted, as the values are real. Free something else.")
    if record.prepared is not None and free.where("initial"):
        raise InputError(
            "initial cannot be free, as each shot has its own first state. Leave it out."
        )
    if (count := record.lengths.sum()) < _FEWEST_SAMPLES or record.longest < 2:
        raise InputError(
            f"the record has {count} samples, and a fit needs {_FEWEST_SAMPLES} in shots of at "
            "least 2. Give more."
        )
    _check_nuisances(problem)
    check_scaled(problem.guess.setup, [*free, *problem.optional.where("t1")])
    if record.shares_channel and free.of_parts("delay"):
        raise InputError("the delay of two detectors on one channel cannot be fitted. State it.")
    if replace(problem, free=Parameters()).rings_up:  # as stated, for samples of this width
        free = free.without(free.where("rebin"))
    if record.frequencies and record.rebin == 1 and free.where("rebin"):
        record = record.rebinned(signal_chain.carrier_rebin(problem, problem.data(SMALL)))
    return replace(problem, record=record, free=free)


def _with_emission(problem: Problem, data: Data) -> Problem:
    """Find zeros and ones or counts, where one detector along z is calibrated by the fit."""
    guess, free, record = problem.guess, problem.free, problem.record
    is_one = has_two_levels(guess.setup) and not problem.has_highpass
    is_free = free.where("gain") and free.where("offset") and not free.where("noise_ratio")
    is_plain = guess.emission == Gaussian(mapping_error=guess.emission.mapping_error)
    is_real_and_white = not (guess.order or any(record.paired))
    if problem.finds_emission and is_one and is_free and is_plain and is_real_and_white:
        raw, error = data.values[:, :, 0][data.valid], guess.emission.mapping_error
        bits = find_bits(raw, error) if problem.is_qnd else None
        guess = replace(
            guess, emission=bits or find_counts(raw, record.rebin, error) or guess.emission
        )
    if not guess.emission.is_discrete:
        return problem
    if isinstance(guess.emission, Bits) and free.where("mapping_error"):
        raise InputError(
            "zeros and ones cannot tell a mapping_error from the readout's two error rates, which "
            "the fit gives. Leave it out."
        )
    free = free.without(
        [*free.where("whitening"), *free.where("rebin"), *free.where("noise_ratio")]
    )
    return replace(problem, guess=guess, free=free)


def _with_wide_model(problem: Problem) -> Problem:
    """Free for the search what the whitening or tau_meas would otherwise imitate."""
    free, optional = problem.free, problem.optional
    wanted = list(optional.where("outcome_error"))
    if wanted:
        wanted += optional.where("outcome_asymmetry")
    if problem.is_qnd:
        wanted += optional.where("preparation_error")
    if problem.sees_phase or not problem.is_qnd:
        wanted += optional.where("eta")
    if problem.sees_phase and problem.is_qnd:
        wanted += optional.where("rabi")
    if problem.is_qnd or (problem.is_slow and not free.where("rabi")):
        wanted += [row for row in optional.where("initial") if row.component == 2]
        wanted += optional.where("t1")
        if problem.guess.setup.t1 or free.where("t1") or optional.where("t1"):
            wanted += optional.where("excited_population")
    return problem.freeing(wanted)


def prepare_search(problem: Problem) -> Problem:
    """Prepare the search: find the emission, gross glitches, and whether the qubit only jumps."""
    problem = _with_emission(problem, data := problem.data(SMALL))
    if not isinstance(emission := problem.guess.emission, Bits):
        screen = Screen.of_raw(data.values, data.valid, emission.is_discrete)
        problem = replace(problem, screen=screen)
    if watches_z(problem.guess.setup) and not problem.is_qnd and data.spreads.all():
        free = problem.freeing([problem.table["t1"], problem.table["excited_population"]]).free
        guess = with_angles(problem.guess, free, data := problem.data(SMALL))
        problem = replace(problem, is_slow=shows_slow_jumps(guess, free, data))
    return _with_wide_model(problem)
