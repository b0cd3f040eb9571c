"""The one level at which the package's statistical tests raise an alarm."""

from scipy.special import ndtri

# Each test raises a false alarm at most about this often. For a Gaussian that is this many σ.
SIGNIFICANCE = 0.002
SIGNIFICANT_SIGMAS = float(-ndtri(SIGNIFICANCE))
