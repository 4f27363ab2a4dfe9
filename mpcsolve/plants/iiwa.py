"""The KUKA LBR iiwa 14, an arm with seven revolute joints.

The numbers are those of RobotManipulator/iiwa_description/iiwa14.urdf in github.com/deng-haoyang/ParNMPC, at commit
ddbe418e630b49897e8bc17e5c2f9e1ef1ab453b. That repository is under the BSD-2-Clause licence, (c) 2020 Haoyang Deng,
Toshiyuki Ohtsuka. The README of its example says that the URDF is "from MATLAB"; the URDF has no licence header of its
own. The joint damping that it lists is not applied.
"""

from mpcsolve.plants.rigid_body import Array, Chain, Link

# Turns as the URDF rounds them. Exact ones would move the accelerations by about 1e-8 rad/s².
QUARTER, HALF = 1.57079632679, 3.14159265359

LINKS = (
    Link((0.0, 0.0, 0.1575), (0.0, 0.0, 0.0), 4.0, (0.0, -0.03, 0.12), (0.1, 0.09, 0.02)),
    Link((0.0, 0.0, 0.2025), (QUARTER, 0.0, HALF), 4.0, (0.0003, 0.059, 0.042), (0.05, 0.018, 0.044)),
    Link((0.0, 0.2045, 0.0), (QUARTER, 0.0, HALF), 3.0, (0.0, 0.03, 0.13), (0.08, 0.075, 0.01)),
    Link((0.0, 0.0, 0.2155), (QUARTER, 0.0, 0.0), 2.7, (0.0, 0.067, 0.034), (0.03, 0.01, 0.029)),
    Link((0.0, 0.1845, 0.0), (-QUARTER, HALF, 0.0), 1.7, (0.0001, 0.021, 0.076), (0.02, 0.018, 0.005)),
    Link((0.0, 0.0, 0.2155), (QUARTER, 0.0, 0.0), 1.8, (0.0, 0.0006, 0.0004), (0.005, 0.0036, 0.0047)),
    Link((0.0, 0.081, 0.0), (-QUARTER, HALF, 0.0), 0.3, (0.0, 0.0, 0.02), (0.001, 0.001, 0.001)),
)
_CHAIN = Chain(LINKS)


def iiwa_accelerations(q: Array, qdot: Array, tau: Array) -> Array:
    """Return the 7 joint accelerations without gravity, for arrays of shape (7,) of floats or of symbols."""
    return _CHAIN.accelerations(q, qdot, tau)
