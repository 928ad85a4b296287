"""The gated running mean of the sequence model, and its gradient. Histories lie end to end, a row for each event."""

import numpy as np

from osdl.kernels.compiler import MATRIX, MATRIX_OUT, OFFSETS, kernel


@kernel(OFFSETS, MATRIX, MATRIX, MATRIX_OUT)
def running_means(starts: np.ndarray, gates: np.ndarray, values: np.ndarray, means: np.ndarray) -> None:
    """Each event moves its history's mean, which starts at 0, towards its values by the shares in its gates."""
    for history in range(len(starts) - 1):
        for event in range(starts[history], starts[history + 1]):
            gate, value, mean = gates[event], values[event], means[event]
            if event == starts[history]:
                for atom in range(len(mean)):
                    mean[atom] = gate[atom] * value[atom]
            else:
                before = means[event - 1]
                for atom in range(len(mean)):
                    mean[atom] = before[atom] + gate[atom] * (value[atom] - before[atom])


@kernel(OFFSETS, MATRIX, MATRIX, MATRIX, MATRIX_OUT, MATRIX_OUT)
def running_mean_gradients(
    starts: np.ndarray,
    gates: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    of_values: np.ndarray,
    of_gates: np.ndarray,
) -> None:
    """Turns the gradient of the means, which `of_values` holds at first, into those of the values and the gates."""
    for history in range(len(starts) - 1):
        for event in range(starts[history + 1] - 1, starts[history] - 1, -1):
            gate, value, own, of_gate = gates[event], values[event], of_values[event], of_gates[event]
            if event == starts[history]:
                for atom in range(len(own)):
                    of_gate[atom] = own[atom] * value[atom]
            else:
                before, of_before = means[event - 1], of_values[event - 1]
                for atom in range(len(own)):
                    of_gate[atom] = own[atom] * (value[atom] - before[atom])
                for atom in range(len(own)):
                    of_before[atom] += own[atom] - own[atom] * gate[atom]
            for atom in range(len(own)):
                own[atom] *= gate[atom]
