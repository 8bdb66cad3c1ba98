"""The integrals that the engine and the analysis take from a delay's distribution."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import pymal as pm
from pymal.delays import (
    TAIL_MASS,
    Empirical,
    Exponential,
    Gamma,
    Lindley,
    LogNormal,
    Mixture,
    Truncated,
    Uniform,
    Weibull,
    as_distribution,
)


def gamma_transform(shape, scale, shift=0.0):
    return lambda z: np.exp(-shift * z - shape * special.log1p(scale * z))


def box_transform(low, high):
    return lambda z: -np.exp(-z * low) * special.expm1(-z * (high - low)) / (z * (high - low))


def beta_transform(a, b, low, width):
    return lambda z: np.exp(-z * low) * special.hyp1f1(a, a + b, -z * width)


def trapezoid_transform(lags_and_weights):
    """The trapezoid rule is exact to rounding for a smooth integrand that decays both ways."""
    lags, weights = lags_and_weights(np.arange(-40, 12, 2.0**-8))
    return lambda z: math.fsum(weights * np.exp(-z * lags)) * 2.0**-8


def weibull_transform(shape, scale):
    return trapezoid_transform(lambda u: (scale * np.exp(u / shape), np.exp(u - np.exp(u))))


def lognormal_transform(median, sigma):
    return trapezoid_transform(lambda u: (median * np.exp(sigma * u), stats.norm.pdf(u)))


def weibull(shape, scale):
    first, second = math.gamma(1 + 1 / shape), math.gamma(1 + 2 / shape)
    return Weibull(mean=scale * first, sd=scale * math.sqrt(second - first**2))


def at_ten(z):
    return math.exp(-10 * z)


class DensityOnly(stats.rv_continuous):
    def _pdf(self, t):
        return t * np.exp(-t / 3) / 9


# Each law, and its Laplace transform by another route.
LAWS = {
    "constant": (10, at_ten),
    "zero": (0, lambda z: 1.0),
    "gamma": (Gamma(mean=10, sd=5), gamma_transform(4, 2.5)),
    "gamma 0.1": (Gamma(mean=1, sd=math.sqrt(10)), gamma_transform(0.1, 10)),
    "gamma 0.9": (stats.gamma(0.9, scale=4), gamma_transform(0.9, 4)),
    "shifted singular gamma": (stats.gamma(0.1, 5.3, 3), gamma_transform(0.1, 3, 5.3)),
    "shifted chi2": (stats.chi2(0.4, 5.3, 1.5), gamma_transform(0.2, 3, 5.3)),
    "gamma 1e6": (Gamma(mean=10, sd=0.01), gamma_transform(1e6, 1e-5)),
    "narrow gamma": (Gamma(mean=10, sd=1e-8), at_ten),
    "narrow scipy gamma": (stats.gamma(1e18, scale=1e-17), at_ten),
    "narrow lognormal": (LogNormal(mean=10, sd=1e-8), at_ten),
    "narrow scipy lognormal": (stats.lognorm(1e-9, scale=10), at_ten),
    "narrow weibull": (Weibull(mean=10, sd=1e-8), at_ten),
    "narrow normal": (stats.norm(10, 1e-8), at_ten),
    "narrow uniform": (Uniform(10 - 1e-8, 10 + 1e-8), at_ten),
    "lognormal": (
        LogNormal(mean=20, sd=10),
        lognormal_transform(20 / math.sqrt(1.25), math.sqrt(math.log(1.25))),
    ),
    "weibull 3": (weibull(3, 12), weibull_transform(3, 12)),
    "weibull 0.5": (weibull(0.5, 2), weibull_transform(0.5, 2)),
    "weibull 0.1": (stats.weibull_min(0.1, scale=1e-11), weibull_transform(0.1, 1e-11)),
    "exponential": (Exponential(mean=18.25), gamma_transform(1, 18.25)),
    "lindley": (Lindley(0.3), lambda z: 0.09 * (z + 1.3) / (1.3 * (z + 0.3) ** 2)),
    "uniform": (Uniform(10, 18), box_transform(10, 18)),
    "scipy uniform": (stats.uniform(10, 8), box_transform(10, 18)),
    "singular beta": (stats.beta(0.1, 0.2, 3, 7), beta_transform(0.1, 0.2, 3, 7)),
    "beta with a rounded end": (stats.beta(0.02, 0.1, 30, 0.1), beta_transform(0.02, 0.1, 30, 0.1)),
    "beta singular at zero": (stats.beta(0.02, 0.5), beta_transform(0.02, 0.5, 0, 1)),
    "triangle": (stats.triang(0.5, 2, 6.6), lambda z: box_transform(1, 4.3)(z) ** 2),
    "histogram": (
        Empirical(([1, 0, 3], [2, 3.3, 5, 9])),
        lambda z: (box_transform(2, 3.3)(z) + 3 * box_transform(5, 9)(z)) / 4,
    ),
    "scipy histogram": (
        stats.rv_histogram(([1, 0, 3], [2, 3.3, 5, 9]), density=False),
        lambda z: (box_transform(2, 3.3)(z) + 3 * box_transform(5, 9)(z)) / 4,
    ),
    "samples": (
        Empirical([4, 1, 4], [1, 2, 5]),
        lambda z: (2 * math.exp(-z) + 6 * math.exp(-4 * z)) / 8,
    ),
    "listed": (
        stats.rv_discrete(values=([1.5, 4], [0.25, 0.75])),
        lambda z: (math.exp(-1.5 * z) + 3 * math.exp(-4 * z)) / 4,
    ),
    "poisson": (stats.poisson(5, loc=0.1), lambda z: math.exp(5 * math.expm1(-z) - 0.1 * z)),
    "bimodal": (
        Mixture([10, stats.lognorm(0.3, scale=20), Gamma(mean=300, sd=30)], [1, 2, 5]),
        lambda z: (
            (at_ten(z) + 2 * lognormal_transform(20, 0.3)(z) + 5 * gamma_transform(100, 3)(z)) / 8
        ),
    ),
    "truncated": (
        Truncated(Exponential(mean=10), 7.3),
        lambda z: math.expm1(-7.3 * (z + 0.1)) / math.expm1(-0.73) / (1 + 10 * z),
    ),
    "density only": (DensityOnly(a=0), gamma_transform(2, 3)),
}
if hasattr(stats, "truncate"):
    _Gamma = stats.make_distribution(stats.gamma)
    LAWS |= {
        "newer gamma": (2.5 * _Gamma(a=4) + 1, gamma_transform(4, 2.5, 1)),
        "newer mixture": (
            stats.Mixture([stats.Uniform(a=1, b=2), stats.Uniform(a=5, b=9)], weights=[0.3, 0.7]),
            lambda z: 0.3 * box_transform(1, 2)(z) + 0.7 * box_transform(5, 9)(z),
        ),
        "newer truncated": (stats.truncate(stats.Uniform(a=-4, b=9), lb=2), box_transform(2, 9)),
    }


@pytest.fixture(scope="module", params=LAWS)
def known(request):
    law, transform = LAWS[request.param]
    return as_distribution(law), transform


def survival(delay, width, mortality):
    lags, masses = delay.atoms()
    moments = delay.cell_moments(width, mortality)
    assert len(moments) in (0, math.ceil(delay.reach / width))
    assert (moments >= 0).all()
    return math.fsum(moments[:, 0]) + masses @ np.exp(-mortality * lags)


@pytest.mark.parametrize(("width", "mortality"), [(0.25, 0.1), (0.7, 1e-3), (5, 2), (5, 60)])
def test_weights_sum_to_the_survival(known, width, mortality):
    delay, transform = known
    found = survival(delay, width, mortality)
    assert found == pytest.approx(delay.laplace(mortality, cut=True), rel=0, abs=2e-14)
    assert found == pytest.approx(transform(mortality), rel=0, abs=TAIL_MASS + 2e-14)


def test_cut_law_has_unit_mass_and_the_mean(known):
    delay, _ = known
    assert survival(delay, 0.3, 0) == pytest.approx(1, rel=0, abs=1e-14)
    assert 1 - delay.cdf(delay.reach) <= 1.01 * TAIL_MASS
    assert delay.cdf(-1e-9) == 0
    moments, (lags, masses) = delay.cell_moments(0.3, 0), delay.atoms()
    mean = 0.3 * (np.arange(len(moments)) @ moments[:, 0] + moments[:, 1].sum()) + lags @ masses
    assert mean == pytest.approx(delay.expectation, rel=1e-13, abs=2e-12 * delay.reach)


def test_transform(known):
    delay, transform = known
    for z in (1e-4, 0.03, 1.0):
        assert delay.laplace(z) == pytest.approx(transform(z), rel=1e-13, abs=2e-15)


def test_quadrature(known):
    delay, _ = known
    for resolution, z in ((None, 0.2), (2.0, 0.01 + 3j)):
        lags, masses = delay.quadrature(resolution)
        assert (masses > 0).all()
        assert 0 <= lags.min() <= lags.max() <= delay.reach
        assert abs(masses @ np.exp(-z * lags) - delay.laplace(z, cut=True)) < 1e-13


def test_scaling(known):
    delay, transform = known
    scaled = delay.scaled(0.7)
    assert scaled.laplace(0.1) == pytest.approx(transform(0.07), rel=1e-12)
    assert survival(scaled, 0.25, 0.1) == pytest.approx(transform(0.07), rel=0, abs=1.1e-12)
    assert scaled.expectation == pytest.approx(0.7 * delay.expectation, rel=1e-13)
    assert scaled.reach == pytest.approx(0.7 * delay.reach, rel=1e-12)


@pytest.mark.parametrize(
    ("law", "density"),
    [
        (Gamma(mean=10, sd=5), stats.gamma(4, scale=2.5).pdf),
        (stats.gamma(0.3, scale=9), stats.gamma(0.3, scale=9).pdf),
        (stats.lognorm(0.5, scale=20), stats.lognorm(0.5, scale=20).pdf),
        # From 30-digit arithmetic: the formula for sd cancels, which the far tail would show.
        (Weibull(mean=10.71575413883099, sd=3.8946033714694153), stats.weibull_min(3, 0, 12).pdf),
        (
            Mixture([Exponential(mean=8), Exponential(mean=10)], [1, 1]),
            lambda t: np.exp(-t / 8) / 16 + np.exp(-t / 10) / 20,
        ),
    ],
)
@pytest.mark.parametrize(("cells", "decay"), [(300.5, 1.5), (5000.5, 0.01)])
def test_each_row_is_accurate_relative_to_itself(law, density, cells, decay):
    delay = as_distribution(law)
    width = delay.reach / cells
    nodes, weights = special.roots_sh_legendre(30)
    steps = np.arange(1, int(cells))[:, None] + nodes
    integrand = density(steps * width) * np.exp(-decay * steps) * weights * width / (1 - TAIL_MASS)
    expected = integrand @ nodes[:, None] ** np.arange(3)
    found = delay.cell_moments(width, decay / width)[1:-1]
    np.testing.assert_allclose(found, expected, rtol=2e-13)


def test_millions_of_cells_keep_their_accuracy():
    width = 1.3e-5
    found = Exponential(mean=1).cell_moments(width, 0)[:-1, 0] * (1 - TAIL_MASS)
    expected = -math.expm1(-width) * np.exp(-width * np.arange(len(found)))
    assert np.abs(found / expected - 1).max() < 1e-13


def test_first_cell_of_a_singular_density():
    found = Gamma(mean=1, sd=math.sqrt(10)).cell_moments(0.5, 0)[0] * (1 - TAIL_MASS)
    expected = [special.poch(0.1, k) * 20**k * special.gammainc(0.1 + k, 0.05) for k in range(3)]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("derivative", [0, 1, 2])
@pytest.mark.parametrize(("shape", "shift"), [(0.3, 0), (4, 0), (2.5, 3)])
def test_transform_by_quadrature_all_over_the_plane(shape, shift, derivative):
    # The same law twice: SciPy's chi2 is integrated, and its gamma has the closed form.
    integrated = as_distribution(stats.chi2(2 * shape, shift, 1.25))
    closed = as_distribution(stats.gamma(shape, shift, 2.5))
    z = np.add.outer([-0.2, -0.01, 0, 0.3, 20], 1j * np.array([0, 0.02, -0.7, 9, 150, 4000]))
    rate = 1 / (0.4 + z)
    slope = shift + shape * rate
    factor = (1, -slope, slope**2 + shape * rate**2)[derivative]
    expected = factor * gamma_transform(shape, 2.5, shift)(z)
    for delay in (integrated, closed):
        error = np.abs(delay.laplace(z, derivative=derivative) - expected)
        assert (error < 1e-13 * np.maximum(np.abs(expected[:, :1]), 1)).all()
        assert delay.laplace(z[1, 3], derivative=derivative) == pytest.approx(expected[1, 3])


def test_transform_of_a_power_law_on_the_imaginary_axis():
    z = 1j * np.array([1e-3, 0.1, 2])
    expected = 3 * np.exp(-z) * (2 - z + z**2) / 6 - 3 * z**3 * special.exp1(z) / 6
    np.testing.assert_allclose(as_distribution(stats.pareto(3)).laplace(z), expected, atol=1e-13)


def test_cut_transform_exists_left_of_the_abscissa():
    delay = Exponential(mean=10)
    z = np.array([-0.3, -0.5 + 2j])
    expected = -special.expm1(-(z + 0.1) * delay.reach) / (1 + 10 * z) / (1 - TAIL_MASS)
    np.testing.assert_allclose(delay.laplace(z, cut=True), expected, rtol=1e-12)
    assert delay.laplace(-0.3) == LogNormal(mean=3, sd=1).laplace(-1e-3) == math.inf


@pytest.mark.parametrize("derivative", [1, 2])
def test_lindley_derivatives(derivative):
    def integrand(t):
        return (-t) ** derivative * 0.09 / 1.3 * (1 + t) * math.exp(-0.5 * t)

    expected = integrate.quad(integrand, 0, 200)[0]
    assert Lindley(0.3).laplace(0.2, derivative=derivative) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("law", "abscissa"),
    [
        (Gamma(mean=10, sd=5), -0.4),
        (stats.expon(3, 5), -0.2),
        (Weibull(mean=5, sd=5), -0.2),
        (Weibull(mean=5, sd=6), 0),
        (Weibull(mean=5, sd=4), -math.inf),
        (Mixture([Lindley(0.3), Exponential(mean=1), 4], [1, 1, 1]), -0.3),
        (Truncated(LogNormal(mean=3, sd=9), 50), -math.inf),
        (stats.invgauss(0.5, scale=10), -0.2),
        (stats.geninvgauss(2.3, 1.5), -0.75),
        (stats.lognorm(0.01), 0),
        (stats.weibull_min(0.95), 0),
        (stats.weibull_min(1.05), -math.inf),
        (stats.fisk(4), 0),
        (stats.truncnorm(0, np.inf), -math.inf),
        (stats.geom(0.25), math.log(0.75)),
        (stats.poisson(400), -math.inf),
    ],
)
def test_abscissa(law, abscissa):
    assert as_distribution(law).abscissa == pytest.approx(abscissa, rel=1e-6)


@pytest.mark.parametrize("family", [Gamma, LogNormal, Weibull])
@pytest.mark.parametrize("sd", [1e-4, 0.02, 3, 15])
def test_helpers_have_the_stated_mean_and_sd(family, sd):
    lags, masses = family(mean=10, sd=sd).quadrature()
    assert masses @ lags == pytest.approx(10, rel=1e-8)
    assert math.sqrt(masses @ (lags - 10) ** 2) == pytest.approx(sd, rel=1e-5)


def test_gamma_cdf_for_a_large_shape():
    lags = 10 + 0.025 * np.linspace(-4, 4, 9)
    expected = stats.gamma(160_000, scale=1 / 16_000).cdf(lags)
    np.testing.assert_allclose(Gamma(mean=10, sd=0.025).cdf(lags), expected, rtol=1e-11)


def test_reach_does_not_trust_a_rough_survival_function():
    for law in (stats.rice(1.5), stats.geninvgauss(2.3, 1.5)):
        reach = as_distribution(law).reach
        tail = integrate.quad(law.pdf, reach, reach + 80, epsabs=0)[0]
        assert tail == pytest.approx(TAIL_MASS, rel=1e-7, abs=0)


def test_a_light_distant_part_of_a_mixture_is_kept():
    assert Mixture([Exponential(mean=1), 500], [1, 1e-15]).atoms()[0].tolist() == [500]


def test_a_tail_too_long_to_hold_names_the_remedy():
    with pytest.raises(pm.LimitError, match="Truncated"):
        LogNormal(mean=20, sd=500).cell_moments(0.1, 0)
    with pytest.raises(pm.LimitError, match="Truncated"):
        as_distribution(stats.zipf(2.5)).atoms()
    assert Truncated(stats.zipf(1.5), 2).atoms()[1][0] == pytest.approx(1 / (1 + 2**-1.5))
    assert Truncated(stats.halfcauchy(), 100).expectation == pytest.approx(
        math.log(10_001) / 2 / math.atan(100), rel=1e-13
    )
