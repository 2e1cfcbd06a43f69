"""The systems of the paper's experiments, each as A and the list of B_j."""

import numpy as np


def jordan_block():
    return np.array([[-1.0, 10, 0], [0, -1, 10], [0, 0, -1]]), [np.eye(3) / np.sqrt(3)] * 3


def one_channel():
    B = np.array(
        [
            [-0.79312248, 0.24057128, -1.89632635],
            [1.39577171, 0.63829474, -0.29204749],
            [-0.31194933, 0.30383537, -0.2676603],
        ]
    )
    return -B.T @ B / 2, [B]


def two_channels():
    B1 = np.array(
        [
            [-1.9250645, -3.01879523, 1.15446315],
            [1.56278191, 1.32951737, -0.4295925],
            [-0.07288832, -0.29154696, 1.36824268],
        ]
    )
    B2 = np.array(
        [
            [0.87196735, 0.05837772, 0.70812363],
            [1.36030603, 0.37452505, -1.08551679],
            [-0.07479491, -0.42665655, -1.59184729],
        ]
    )
    return 0.05 * np.diag([1, -0.5, 0.25]) - (B1.T @ B1 + B2.T @ B2) / 2, [B1, B2]


def spde(points):
    """The advection-diffusion-reaction equation on a periodic grid from x = 0, and its start sin x."""
    x, dx = np.linspace(0, 2 * np.pi, points, endpoint=False, retstep=True)
    same = np.eye(points)
    ahead, behind = np.roll(same, 1, 1), np.roll(same, -1, 1)
    D1, D2 = (ahead - behind) / (2 * dx), (ahead - 2 * same + behind) / dx**2
    A = (0.1 + 0.125 * np.cos(x) ** 2)[:, None] * D2 + (0.5 * np.sin(x) - 0.0625 * np.sin(2 * x))[
        :, None
    ] * D1
    return A, [0.5 * np.cos(x)[:, None] * D1, 0.3 * same], np.sin(x)
