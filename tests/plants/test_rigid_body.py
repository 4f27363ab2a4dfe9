import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from mpcsolve.plants.iiwa import LINKS, iiwa_accelerations
from mpcsolve.plants.rigid_body import Chain, Link

# Angles, rates, torques, and the accelerations from `aba` of Pinocchio 4.1.0 without gravity, to 11 decimals.
# fmt: off
PINOCCHIO = [
    (
        [0.547847, -0.920853, -1.836106, -1.933889, 1.253081, 1.651022, 0.426543],
        [0.68849, 0.130875, 1.305217, 0.947561, -1.491784, 1.072213, -1.399243],
        [4.593109, -6.486888, 7.263578, 0.829224, -4.005762, -1.546256, -9.433607],
        [-0.3338314342, -14.06650821966, 28.00680204663, -7.41797895682,
         -330.28553378142, -204.91192558963, -9460.95656142732],
    ),
    (
        [-1.502867, 0.682498, 0.588758, 0.46154, -0.46529, 1.98884, 1.923341],
        [0.556626, 0.451378, 0.56534, -0.333236, -1.09471, 0.664465, 0.076063],
        [-3.795162, -0.283293, 7.789757, 8.68087, -2.844096, 1.430597, -3.562612],
        [34.33384915912, -3.1154005714, 138.74167648947, 35.96956142626,
         -442.14140473123, 154.26427750968, -3733.943230754],
    ),
    (
        [0.3772, -0.648355, -0.433524, 1.561097, -1.09137, 0.492749, -1.663939],
        [0.997932, 0.861295, -0.781892, 1.129453, -1.324296, -0.491649, -1.049162],
        [-0.993213, 5.926485, -5.387156, -8.959574, -1.908963, -6.029739, -8.184939],
        [-3.70888907059, 3.26559379798, 21.17990157911, -11.67272523142,
         480.20150479726, -734.13927042189, -8610.39225210237],
    ),
    (
        [0.32133, -0.805215, 0.68798, -1.201938, 1.768452, -0.539559, -1.578019],
        [0.387324, 1.281464, -0.178869, 1.363771, -0.000313, -0.224314, 0.36064],
        [9.90193, 8.978873, -0.799097, 5.154577, -0.051546, 0.586243, 5.715714],
        [13.80434832339, 10.72369318066, 21.4405180862, 3.79692758775,
         -484.9105569826, 34.47313359477, 6112.67950092749],
    ),
    (
        [-0.341377, 0.937934, 0.844572, 1.728239, -1.540269, 0.91606, 1.709696],
        [1.403779, -1.455881, 1.09092, 1.443585, 1.371631, -1.053708, 1.417886],
        [7.798711, 6.447477, -0.400242, -5.352542, 6.037612, 8.470603, -4.677395],
        [-11.02599855633, 6.43872562634, -53.15103293304, 14.43777190267,
         741.47549721493, 1063.68535669768, -5140.45291297006],
    ),
]
# fmt: on


class Opaque:
    """A number that allows only what a symbol does: no comparison, no truth value, no conversion to float."""

    __bool__ = __eq__ = None

    def __init__(self, value):
        self.value = value


def lifted(operation):
    return lambda *operands: Opaque(operation(*(x.value if isinstance(x, Opaque) else float(x) for x in operands)))


for name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "neg"):
    setattr(Opaque, f"__{name}__", lifted(getattr(float, f"__{name}__")))
Opaque.sin, Opaque.cos = lifted(np.sin), lifted(np.cos)


def random_links(count, rng):
    return [
        Link(*rng.uniform(-1, 1, (2, 3)), rng.uniform(1, 2), rng.uniform(-0.3, 0.3, 3), rng.uniform(0.1, 0.2, 3))
        for _ in range(count)
    ]


def kinetic_energy(links, q, qdot):
    """Sum over the links in the frame of the base, sharing nothing with the code under test."""
    R, omega, velocity, energy = np.eye(3), np.zeros(3), np.zeros(3), 0.0
    for link, angle, rate in zip(links, q, qdot, strict=True):
        velocity = velocity + np.cross(omega, R @ link.xyz)
        R = R @ (Rotation.from_euler("xyz", link.rpy) * Rotation.from_rotvec([0, 0, angle])).as_matrix()
        omega = omega + rate * R[:, 2]
        at_centre = velocity + np.cross(omega, R @ link.centre)
        energy += (link.mass * at_centre @ at_centre + (R.T @ omega) ** 2 @ link.moments) / 2
    return energy


@pytest.mark.parametrize("case", PINOCCHIO)
def test_the_iiwa_agrees_with_pinocchio(case):
    *arguments, expected = np.array(case)
    np.testing.assert_allclose(iiwa_accelerations(*arguments), expected, rtol=0, atol=1e-9)


def test_symbols_pass_through():
    *arguments, expected = PINOCCHIO[0]
    result = iiwa_accelerations(*(np.array([Opaque(x) for x in argument]) for argument in arguments))
    np.testing.assert_allclose([x.value for x in result], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("count", [1, 2, 5, "iiwa"])
def test_the_energy_gained_is_the_work_of_the_torques(count):
    rng = np.random.default_rng(0)
    links = LINKS if count == "iiwa" else random_links(count, rng)
    chain = Chain(links)
    q, qdot, tau = rng.uniform(-1, 1, (3, len(links))) * [[2], [2], [0.05]]

    def rates(_, x):
        angles, speeds = np.split(x, 2)
        return np.r_[speeds, chain.accelerations(angles, speeds, tau)]

    path = solve_ivp(rates, (0, 0.3), np.r_[q, qdot], "DOP853", rtol=1e-11, atol=1e-11)
    q_end, qdot_end = np.split(path.y[:, -1], 2)
    gain = kinetic_energy(links, q_end, qdot_end) - kinetic_energy(links, q, qdot)
    assert gain == pytest.approx(tau @ (q_end - q), abs=1e-8)
