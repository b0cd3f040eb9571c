"""Learn a Bell state on a simulated IBM device, and print what was found."""

from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_sgqsl import SGQSLExperiment, fit_data

bell = QuantumCircuit(2)
bell.h(0)
bell.cx(0, 1)
# A fake backend runs on Aer, with the noise of the device that it copies.
data = SGQSLExperiment(bell, seed=1).run(FakeManilaV2(), seed_simulator=1)
estimate = fit_data(data)
print(estimate)
