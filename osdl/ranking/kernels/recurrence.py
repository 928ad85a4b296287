"""The gated running mean of the sequence model, and its gradient.

Histories lie end to end, with a row for each event. A row of `parts` has its gates, its values and its output scales.
"""

import numpy as np

from osdl.kernels.compiler import MATRIX, MATRIX_OUT, OFFSETS, kernel


@kernel(OFFSETS, MATRIX, MATRIX, MATRIX, MATRIX_OUT, MATRIX_OUT)
def add_running_means(
    starts: np.ndarray, parts: np.ndarray, masks: np.ndarray, rows: np.ndarray, means: np.ndarray, sums: np.ndarray
) -> None:
    """Each event moves its history's mean, which starts at 0, towards its values by the shares in its gates.

    `sums` gets `rows` plus the means, times 1 + the output scales, times the dropout's `masks`.
    """
    width, one = rows.shape[1], np.float32(1)
    for history in range(len(starts) - 1):
        for event in range(starts[history], starts[history + 1]):
            gate, value, scale = parts[event, :width], parts[event, width : 2 * width], parts[event, 2 * width :]
            mean, mask, row, total = means[event], masks[event], rows[event], sums[event]
            if event == starts[history]:
                for atom in range(width):
                    mean[atom] = gate[atom] * value[atom]
            else:
                before = means[event - 1]
                for atom in range(width):
                    mean[atom] = before[atom] + gate[atom] * (value[atom] - before[atom])
            for atom in range(width):
                total[atom] = row[atom] + mean[atom] * (one + scale[atom]) * mask[atom]


@kernel(OFFSETS, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX_OUT, MATRIX_OUT)
def running_mean_gradients(
    starts: np.ndarray,
    parts: np.ndarray,
    masks: np.ndarray,
    means: np.ndarray,
    of_sums: np.ndarray,
    of_parts: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The gradient of `parts`, for the gates as they were before their sigmoid. `scratch` is two rows of zeros."""
    width, one = means.shape[1], np.float32(1)
    of_mean, nothing = scratch[0], scratch[1]
    for history in range(len(starts) - 1):
        of_mean[:] = 0
        for event in range(starts[history + 1] - 1, starts[history] - 1, -1):
            gate, value, scale = parts[event, :width], parts[event, width : 2 * width], parts[event, 2 * width :]
            of_gate, of_value = of_parts[event, :width], of_parts[event, width : 2 * width]
            mean, mask, of_sum, of_scale = means[event], masks[event], of_sums[event], of_parts[event, 2 * width :]
            before = nothing if event == starts[history] else means[event - 1]
            for atom in range(width):
                of_scale[atom] = of_sum[atom] * mask[atom] * mean[atom]
            for atom in range(width):
                of_mean[atom] += of_sum[atom] * mask[atom] * (one + scale[atom])
            for atom in range(width):
                of_value[atom] = of_mean[atom] * gate[atom]
                of_mean[atom] -= of_value[atom]
            for atom in range(width):
                of_gate[atom] = of_value[atom] * (one - gate[atom]) * (value[atom] - before[atom])
