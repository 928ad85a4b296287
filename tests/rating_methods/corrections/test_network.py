import numpy as np

from osdl.ratings.corrections.network import Network


def test_gradients_match_finite_differences():
    random = np.random.default_rng(0)
    network = Network([random.normal(size=each.shape) for each in Network.initial([5, 6, 4, 3], random).parameters])
    inputs, goal = random.normal(size=(7, 5)), random.normal(size=(7, 3))
    layers = network.activations(inputs)

    def loss_with(parameter, place, step):
        parameter[place] += step
        loss = 0.5 * np.sum((network.activations(inputs)[-1] - goal) ** 2)
        parameter[place] -= step
        return loss

    for parameter, gradient in zip(network.parameters, network.gradients(layers, layers[-1] - goal), strict=True):
        places = np.ndindex(parameter.shape)
        slopes = [(loss_with(parameter, place, 1e-6) - loss_with(parameter, place, -1e-6)) / 2e-6 for place in places]
        np.testing.assert_allclose(gradient.ravel(), slopes, rtol=1e-5, atol=1e-5)
        assert np.abs(gradient).max() > 0.1
