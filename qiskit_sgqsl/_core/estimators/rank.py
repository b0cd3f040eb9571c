"""Choose the rank from the evidence.

Dropping an eigenvalue that is really there costs its whole size in infidelity, and so does keeping
one that is not. So the spectrum is cut only at a wide gap, and only if the counts show nothing
below it. All other states get the full-rank fit, hedged so that it claims no false zero.
A single qubit that was not steered, or is misread, has a rule of its own.
"""

from qiskit_sgqsl._core.estimators.likelihood import Fit, Likelihood

HEDGE = 0.5
# Against a background of misread counts, a hedge pushes much further, so less of it is enough.
_MASKED_HEDGE = 0.15
_MASKING_MISREADS = 20.0
_GAP_OF_A_PURE_QUBIT = 250.0
_GAP = 500.0
_SMALLEST_GAP = 10.0
# The falls in deviance that count as evidence. A vector also pays Akaike's 2 a parameter.
_VECTOR_EVIDENCE = 4.0
_BACKGROUND_EVIDENCE = 7.0
_MASKED_BACKGROUND_EVIDENCE = 3.0
_NO_EVIDENCE = 0.01


def select_rank(likelihood: Likelihood, full: Fit) -> Fit:
    """Return the fit of the lowest rank that the counts support, given the full-rank fit."""
    dim = likelihood.dim
    if dim == 2 and len(likelihood.history) == 1:
        return _unsteered_qubit(likelihood, full)
    if dim == 2 and likelihood.misread_rate(full) * likelihood.copies > _MASKING_MISREADS:
        # The small eigenvalue of a real qubit is about as large as what misreading can hide.
        return likelihood.maximize(dim, full, hedge=_MASKED_HEDGE)
    for rank in range(1, dim):
        if full.values[rank - 1] < _unusual_eigenvalue_ratio(rank, dim) * full.values[rank]:
            continue
        fit = likelihood.maximize(rank, full)
        tests = (_shows_background, _shows_next_vector)
        if not any(shows_more(likelihood, fit, full) for shows_more in tests):
            return fit
    return full


def _unsteered_qubit(likelihood: Likelihood, full: Fit) -> Fit:
    """Return the plain maximum.

    In fixed bases a qubit's small eigenvalue is a difference of large frequencies. Hedging it and
    cutting it both do worse than taking it as it comes.
    """
    pure, mixed = likelihood.maximize(1, full), likelihood.maximize(2, full)
    return pure if pure.deviance - mixed.deviance < _NO_EVIDENCE else mixed


def _unusual_eigenvalue_ratio(rank: int, dim: int) -> float:
    """Return the ratio of neighbouring eigenvalues that a generic state rarely has.

    One small eigenvalue at the end of a long spectrum is no surprise, and several are.
    """
    if dim == 2:
        return _GAP_OF_A_PURE_QUBIT
    return float(max(_GAP ** (1 / (dim - rank)), _SMALLEST_GAP))


def _shows_background(likelihood: Likelihood, fit: Fit, full: Fit) -> bool:
    """Look for weight spread evenly over all eigenvectors, which takes only one parameter."""
    # Hedging inflates the small eigenvalues, so try a little less than they show.
    background = 0.7 * full.values[fit.rank :].mean()
    gain = fit.deviance - likelihood.maximize(fit.rank, fit, background=background).deviance
    # Misread counts mask small eigenvalues, and a device that misreads makes no exact zeros.
    if likelihood.assignment(fit.assignments) is not None:
        return gain > _MASKED_BACKGROUND_EVIDENCE
    # A false alarm costs more, the more eigenvalues it adds.
    return gain > _BACKGROUND_EVIDENCE + likelihood.dim - fit.rank


def _shows_next_vector(likelihood: Likelihood, fit: Fit, full: Fit) -> bool:
    parameters = likelihood.parameters(fit.rank + 1) - likelihood.parameters(fit.rank)
    larger = likelihood.maximize(fit.rank + 1, full)
    return fit.deviance - larger.deviance > 2 * parameters + _VECTOR_EVIDENCE
