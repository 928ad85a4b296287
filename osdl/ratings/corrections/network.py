"""A small multilayer perceptron with Adam, in NumPy."""

from itertools import pairwise

import numpy as np


class Network:
    """Rectified hidden layers and a linear output. `parameters` alternates weights and biases."""

    def __init__(self, parameters: list[np.ndarray]) -> None:
        self.parameters = parameters

    @classmethod
    def initial(cls, sizes: list[int], random: np.random.Generator) -> "Network":
        parameters = []
        for inputs, outputs in pairwise(sizes):
            weights = random.standard_normal((inputs, outputs), np.float32) * np.float32(inputs**-0.5)
            parameters += [weights, np.zeros(outputs, np.float32)]
        parameters[-2][:] = 0  # start from no correction at all
        return cls(parameters)

    def activations(self, inputs: np.ndarray) -> list[np.ndarray]:
        """Every layer's values, from the inputs to the outputs."""
        layers = [inputs]
        for index in range(0, len(self.parameters), 2):
            values = layers[-1] @ self.parameters[index]
            values += self.parameters[index + 1]
            layers.append(np.maximum(values, 0, out=values) if index + 2 < len(self.parameters) else values)
        return layers

    def gradients(self, layers: list[np.ndarray], upstream: np.ndarray) -> list[np.ndarray]:
        """Back-propagate the loss's gradient in the outputs."""
        gradients: list[np.ndarray] = []
        for depth in range(len(layers) - 2, -1, -1):
            gradients = [layers[depth].T @ upstream, upstream.sum(axis=0), *gradients]
            if depth:
                upstream = upstream.dot(self.parameters[2 * depth].T)  # for a single output, `@` does not use BLAS
                upstream *= layers[depth] > 0
        return gradients


class Adam:
    """Adam with decoupled weight decay. It changes the network in place."""

    def __init__(self, network: Network, weight_decay: float) -> None:
        self.network, self.weight_decay, self.steps = network, weight_decay, 0
        self.means = [np.zeros_like(parameter) for parameter in network.parameters]
        self.squares = [np.zeros_like(parameter) for parameter in network.parameters]

    def step(self, gradients: list[np.ndarray], rate: float) -> None:
        self.steps += 1
        size = rate * (1 - 0.99**self.steps) ** 0.5 / (1 - 0.9**self.steps)
        for parameter, gradient, mean, square in zip(
            self.network.parameters, gradients, self.means, self.squares, strict=True
        ):
            gradient += 1e-15  # keeps a silent unit's moments out of the slow subnormal range
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            if parameter.ndim == 2:
                parameter *= 1 - rate * self.weight_decay
            parameter -= size * mean / (np.sqrt(square) + 1e-8)
