import numpy as np

from risbc_torch.kernels.cache import machine_code
from risbc_torch.kernels.language.arrays import Reals, Vector, blocks
from risbc_torch.kernels.language.records import Arena, Record, pointer
from risbc_torch.kernels.numerics.tensors import angle_of, phasor


class Circle(Record):
    angles: Reals
    points: Vector
    found: Reals
    out: int


def around_the_circle(circle: Circle) -> None:
    out, count = pointer(circle.out, np.complex128), len(circle.angles)
    for b in blocks(circle.angles):
        circle.points[b] = phasor(circle.angles[b])
        circle.found[b] = angle_of(3 * circle.points[b])
    for index in range(count):
        out[index], out[count + index] = circle.points[index], circle.found[index]


def test_sine_cosine_and_angle_are_good_to_single_precision():
    angles = np.r_[np.linspace(-300, 300, 4001), np.pi / 4 * np.arange(-8, 9)].astype(np.float32)
    out, count = np.zeros((2, len(angles)), complex), len(angles)
    circle = Circle(Arena(2**16), angles=angles, points=count, found=count, out=out.ctypes.data)
    machine_code("circle", around_the_circle)(circle.location)
    exact, rounding = np.exp(1j * angles.astype(float)), np.finfo(np.float32).eps
    assert abs(out[0] - exact).max() < 4 * rounding
    assert abs(np.exp(1j * out[1].real) - exact).max() < 8 * rounding
