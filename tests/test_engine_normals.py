"""The law of the normals, and the policy that gives each path its stream."""

import hashlib
import math

import numpy as np
import pytest
from scipy import special, stats
from support.toys import normals


@pytest.fixture(scope="module")
def z():
    return normals(2000, 1000, seed=1, names=("v", "w"))


def assert_uncorrelated(a, b):
    """Also in their squares, since the two normals of a pair share a radius."""
    for x, y in ((a, b), (a * a - 1, b * b - 1), (a, b * b - 1)):
        assert abs(np.mean(x * y)) < 4.5 * x.std() * y.std() / math.sqrt(x.size)


@pytest.mark.parametrize("power", range(1, 9))
def test_moments(z, power):
    def moment(k):
        return 0 if k % 2 else math.prod(range(1, k, 2))

    error = math.sqrt((moment(2 * power) - moment(power) ** 2) / z.size)
    assert math.prod([z] * power).mean() == pytest.approx(moment(power), abs=4 * error)


@pytest.mark.parametrize("part", [np.s_[0, :, 0::2], np.s_[0, :, 1::2], np.s_[:, :, 0]])
def test_kolmogorov_smirnov(z, part):
    assert stats.kstest(z[part].ravel(), special.ndtr).pvalue > 0.001


@pytest.mark.parametrize("level", [2, 3, 3.5, 4, 4.5])
@pytest.mark.parametrize("side", [-1, 1])
def test_tails(z, level, side):
    expected = z.size * special.ndtr(-level)
    assert np.count_nonzero(side * z > level) == pytest.approx(expected, abs=4 * expected**0.5)


@pytest.mark.parametrize("lag", [1, 2, 3, 16, 32])
def test_no_correlation_along_or_across_paths(z, lag):
    assert_uncorrelated(z[0, :, lag:], z[0, :, :-lag])
    assert_uncorrelated(z[0, lag:], z[0, :-lag])


def test_no_correlation_across_noises_or_seeds(z):
    assert_uncorrelated(z[0], z[1])
    other = normals(2000, 1000, seed=2, names=("v",))[0]
    assert_uncorrelated(z[0], other)
    assert_uncorrelated(z[0, 1:], other[:-1])


def test_the_first_draws_of_neighbouring_paths_are_independent():
    first = normals(2, 200_001, seed=0)[0]
    assert_uncorrelated(first[1:], first[:-1])
    assert_uncorrelated(first[:, 0], first[:, 1])


def documented_stream(seed, name, path, steps):
    """The policy of docs/methods.md in Python's integers, with Box-Muller in double precision."""

    def mix(x):
        x %= 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    secret = np.random.SeedSequence(seed).generate_state(8).astype("<u4").tobytes()
    key = hashlib.blake2b(name.encode(), key=secret, digest_size=32).digest()
    a, b, c, d = np.frombuffer(key, "<u8").tolist()
    low, high = (mix(mix(x + path * 0x9E3779B97F4A7C15) + y) for x, y in ((a, b), (c, d)))
    words = xoshiro128pp([low % 2**32, low >> 32, high % 2**32, high >> 32])
    values = []
    while len(values) < steps:
        first, second = next(words), next(words)
        uniform = ((first >> 1) + (second % 256 + 0.5) / 256) / 2**31
        radius = (-1) ** first * math.sqrt(-2 * math.log(uniform))
        angle = math.pi * ((second / 2**32 + 0.5) % 1 - 0.5)
        values += [radius * math.cos(angle), radius * math.sin(angle)]
    return np.array(values[:steps])


def xoshiro128pp(s):
    def left(x, by):
        return (x << by | x >> 32 - by) % 2**32

    while True:
        yield (left((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32
        c, d = s[2] ^ s[0], s[3] ^ s[1]
        s = [s[0] ^ d, s[1] ^ c, c ^ (s[1] << 9) % 2**32, left(d, 11)]


@pytest.mark.parametrize(
    ("seed", "name", "paths"),
    [(0, "w", range(1)), (2**100, "β", range(30, 37)), (7, "x[1]", range(2**63 - 2, 2**63 - 1))],
)
def test_streams_follow_the_documented_policy(seed, name, paths):
    drawn = normals(501, paths, seed, (name,))[0]
    expected = [documented_stream(seed, name, path, 501) for path in paths]
    # The uniform is rounded to 24 bits, which moves a radius r by up to 6e-8 / r.
    np.testing.assert_allclose(drawn, expected, atol=3e-6, rtol=0)
    assert np.median(abs(drawn - expected)) < 1e-7


def test_the_tails_reach_six_and_a_half_sigma():
    """The first such draw in a search through 2.1e10; one is expected in every 1.2e10."""
    path = 10_465_519
    drawn = normals(859, range(path, path + 1), seed=1)[0, 0, -1]
    assert drawn < -6.5
    assert drawn == pytest.approx(documented_stream(1, "w", path, 859)[-1], abs=1e-6)


def test_a_seed_sequence_gives_the_stream_of_its_int_and_children_differ():
    sequence = np.random.SeedSequence(5)
    assert np.array_equal(normals(4, 2, sequence), normals(4, 2, 5))
    first, second = (normals(4, 2, child) for child in sequence.spawn(2))
    assert len(np.unique([first, second, normals(4, 2, 5)])) == 24
