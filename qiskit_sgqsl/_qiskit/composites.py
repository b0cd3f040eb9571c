"""Composites that step their adaptive components together.

Stored data name these classes by this module, so they must stay importable here.
"""

from qiskit_experiments.framework import BatchExperiment, ParallelExperiment

from qiskit_sgqsl._qiskit.execution.base_experiment import AdaptiveExperiment


class AdaptiveParallelExperiment(AdaptiveExperiment, ParallelExperiment):
    """A ``ParallelExperiment`` whose adaptive components run in lock-step, without blocking.

    It takes the same arguments. Components with equal budgets share every circuit, so many qubits
    take as many jobs as one. Ordinary components run once, in the first step.

    Examples:
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_sgqsl import AdaptiveParallelExperiment, SGQSLExperiment
        >>> chip = AdaptiveParallelExperiment([SGQSLExperiment(qubit) for qubit in range(20)])
        >>> chip.job_info(AerSimulator())["Total number of jobs"]
        4
    """


class AdaptiveBatchExperiment(AdaptiveExperiment, BatchExperiment):
    """A ``BatchExperiment`` whose adaptive components run in lock-step, without blocking.

    It takes the same arguments. Components with equal budgets share every job, and may use the
    same qubits. Ordinary components run once, in the first step.
    """
