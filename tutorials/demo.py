"""Learn a mixed qubit on Aer, and print the state and its fidelity."""

from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator

from qiskit_sgqsl import SGQSLExperiment

state = DensityMatrix([[0.7, 0.2 - 0.3j], [0.2 + 0.3j, 0.3]])
experiment = SGQSLExperiment(state, copies=100_000, seed=1)
data = experiment.run(AerSimulator(), seed_simulator=1).block_for_results()
results = data.analysis_results(dataframe=True).set_index("name")

learned = results.loc["state"]
fidelity = results.loc["state_fidelity"].value
print(f"Learned from {learned.copies} copies in {learned.iterations} jobs:")
print(learned.value.data.round(3))
print(f"Fidelity to the prepared state: {fidelity}")
