import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic
from sklearn.gaussian_process.kernels import ConstantKernel as Constant
from sklearn.gaussian_process.kernels import WhiteKernel as White

import randnla as rn
from randnla.estimators import GaussianProcessRegressor
from randnla.estimators import gaussian_process as module
from randnla.estimators.processes import sampled, scoring
from randnla.estimators.processes.covariance import Observations
from randnla.estimators.processes.sampled import SampledLikelihood
from tests.effort import every
from tests.matrices import distance, gaussian, peak

X = gaussian((300, 2))
X[1] = X[0]
Y = np.c_[np.sin(2 * X[:, 0]) + X[:, 1], np.cos(X[:, 1])] + 0.2 * gaussian((300, 2), seed=1)
y = Y[:, 0]
NEW = gaussian((9, 2), seed=2)
ALPHA = np.linspace(0.01, 0.05, 300)

USUAL = Constant() * RBF([1.0, 1.0]) + White(0.1)
ROUGH = Constant(2.0) * Matern([1.0, 3.0], nu=0.5) + White(0.05)
NATIVE = [
    USUAL,
    ROUGH,
    (Constant(2.0) + Matern(2.0)) * (Matern([1.0, 3.0], nu=2.5) + White(0.05)),
    Constant(3.0, "fixed") * RBF(0.5, "fixed") * Constant() + Matern([2.0], nu=np.inf),
]
FOREIGN = [RationalQuadratic() + White(), RBF() ** 2 + DotProduct()]
ITERATION = rn.NystromPCG(evd=rn.RPCholesky(), max_rank=64)


def both(kernel, targets=y, algorithm=None, seed=0, **options):
    """Fit ours and scikit-learn's, on as many samples as there are targets."""
    options = {"optimizer": None, "alpha": 0.01, "random_state": seed, **options}
    ours = GaussianProcessRegressor(kernel, algorithm=algorithm, **options)
    theirs = gaussian_process.GaussianProcessRegressor(kernel, **options)
    return ours.fit(X[: len(targets)], targets), theirs.fit(X[: len(targets)], targets)


@pytest.mark.parametrize("kernel", NATIVE + FOREIGN, ids=repr)
@pytest.mark.parametrize("targets", [y, Y], ids=["one", "two"])
def test_the_exact_model_is_scikit_learns(kernel, targets):
    ours, theirs = both(kernel, targets, alpha=ALPHA, normalize_y=True)
    theta = kernel.theta + 0.3
    for use in [
        lambda model: (model.L_, model.alpha_, model.log_marginal_likelihood()),
        lambda model: model.log_marginal_likelihood(theta, eval_gradient=True),
        lambda model: model.predict(NEW, return_std=True),
        lambda model: model.predict(NEW, return_cov=True),
    ]:
        for found, truth in zip(use(ours), use(theirs), strict=True):
            assert np.shape(found) == np.shape(truth)
            assert distance(found, truth) < 1e-10
    assert ours.log_marginal_likelihood_error_ == 0


LEAVES = st.sampled_from(
    [Constant(2.0), Constant(0.5, "fixed"), White(0.3), RBF(1.5), RBF([1.0, 2.0], "fixed")]
    + [Matern(lengths, nu=nu) for lengths in (0.7, [1.0, 2.0]) for nu in (0.3, 1, 1.5, 3.7)]
)


def joined(parts):
    pairs = st.tuples(parts, parts)
    return pairs.map(lambda pair: pair[0] + pair[1]) | pairs.map(lambda pair: pair[0] * pair[1])


@settings(max_examples=20)
@given(st.recursive(LEAVES, joined, max_leaves=4))
def test_the_gradient_of_any_sum_of_products_is_that_of_the_value(kernel):
    ours, theirs = both(kernel * RBF(3.0), y[:12], alpha=0.1)
    theta = ours.kernel_.theta
    value, gradient = ours.log_marginal_likelihood(theta, eval_gradient=True)
    f = theirs.log_marginal_likelihood
    slopes = [(f(theta + h) - f(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert value == pytest.approx(f(theta), rel=1e-8)
    assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-5)


def test_restarts_and_samples_are_scikit_learns_for_one_seed():
    kernel = Constant(1.0, (0.1, 10)) * RBF(1.0, (0.1, 10)) + White(0.1, (1e-3, 1))
    seen = []

    def optimizer(objective, theta, bounds):
        seen.append(theta)
        return theta, objective(theta, eval_gradient=False)

    both(kernel, y[:40], optimizer=optimizer, n_restarts_optimizer=2)
    assert np.array_equal(seen[:3], seen[3:])
    ours, theirs = both(kernel, Y[:40], optimizer="fmin_l_bfgs_b", n_restarts_optimizer=1)
    assert distance(ours.kernel_.theta, theirs.kernel_.theta) < 1e-5
    assert distance(ours.sample_y(NEW, 3), theirs.sample_y(NEW, 3)) < 1e-4


@pytest.mark.parametrize("kernel", NATIVE, ids=repr)
@pytest.mark.parametrize(("targets", "alpha"), [(y, 0.01), (Y, ALPHA)], ids=["one", "two"])
def test_iteration_gives_the_exact_predictions(kernel, targets, alpha):
    ours, theirs = both(kernel, targets, ITERATION, alpha=alpha, normalize_y=True)
    assert ours.L_ is None
    mean, std = ours.predict(NEW, return_std=True)
    true_mean, true_std = theirs.predict(NEW, return_std=True)
    assert distance(mean, true_mean) < 1e-10
    assert np.all((true_std * (1 - 1e-9) <= std) & (std <= true_std * (1 + 5e-4)))
    covariances = (model.predict(NEW, return_cov=True)[1] for model in (ours, theirs))
    assert distance(*covariances) < 1e-3
    again = pickle.loads(pickle.dumps(ours))
    assert distance(again.predict(NEW, return_std=True)[1], std) < 1e-12
    value = again.log_marginal_likelihood(kernel.theta)
    assert value == pytest.approx(ours.log_marginal_likelihood_value_, rel=1e-9)


@pytest.mark.parametrize("kernel", NATIVE[1:], ids=repr)
def test_the_likelihood_and_its_gradient_are_unbiased_and_the_error_is_honest(kernel):
    """Few pivots leave most of the work to the probes."""
    data = Observations(X[:120], Y[:120], ALPHA[:120])
    theirs = both(kernel, data.Y, alpha=data.alpha)[1]
    value, gradient = theirs.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    errors, radii, gradients = [], [], []
    for seed in every(10, range(200)):
        estimate = SampledLikelihood(kernel, data, np.arange(30), (seed, 0)).at(kernel.theta)
        errors.append(estimate.value - value)
        radii.append(estimate.error)
        gradients.append(estimate.derivatives()[0] - gradient)
    assert np.mean(np.abs(errors) <= radii) >= 0.95
    assert np.mean(radii) < 6 * np.std(errors)
    misses = np.c_[errors, gradients]
    assert np.all(np.abs(misses.mean(axis=0)) < 4 * misses.std(axis=0) / len(misses) ** 0.5)


@pytest.mark.parametrize("kernel", [White(0.5), Constant() + White()], ids=repr)
@pytest.mark.parametrize("algorithm", [None, ITERATION], ids=["exact", "iterated"])
def test_a_kernel_of_constants_and_noise_alone(kernel, algorithm):
    ours, theirs = both(kernel, y[:60] + 1, algorithm, optimizer="fmin_l_bfgs_b")
    assert ours.log_marginal_likelihood() == pytest.approx(
        theirs.log_marginal_likelihood(), abs=0.1
    )
    found, truth = (model.predict(NEW, return_std=True) for model in (ours, theirs))
    assert distance(np.array(found), np.array(truth)) < 0.05
    assert ours.set_params(optimizer=None).fit(["a", "bb", "c"], y[:3]).predict(["d"]).shape == (1,)


def test_a_good_preconditioner_leaves_nothing_to_chance():
    ours, theirs = both(USUAL, Y, ITERATION, alpha=ALPHA)
    found, truth = (model.log_marginal_likelihood(USUAL.theta, True) for model in (ours, theirs))
    assert abs(found[0] - truth[0]) <= ours.log_marginal_likelihood_error_ < 1e-3
    assert distance(found[1], truth[1]) < 1e-5


def test_the_estimate_is_smooth_in_theta():
    ours, theirs = both(ROUGH, y, ITERATION)
    line = ROUGH.theta + np.linspace(0, 0.1, 6)[:, None] * [1, -1, 1, -1]
    errors = [ours.log_marginal_likelihood(t) - theirs.log_marginal_likelihood(t) for t in line]
    assert np.abs(np.diff(errors, 2)).max() < 0.01 < ours.log_marginal_likelihood_error_ / 10


@pytest.mark.parametrize("kernel", [USUAL, Constant() * Matern([1.0, 1.0]) + White()], ids=repr)
@pytest.mark.filterwarnings("ignore:.*close to the specified upper bound")
def test_scoring_by_stages_comes_within_a_nat_of_the_optimum(kernel, monkeypatch):
    monkeypatch.setattr(scoring, "_FEWEST_SAMPLES", 70)
    ours = GaussianProcessRegressor(kernel, algorithm=ITERATION, random_state=0).fit(X, y)
    exact = GaussianProcessRegressor(kernel).fit(X, y)
    reached = exact.log_marginal_likelihood(ours.kernel_.theta)
    assert reached > exact.log_marginal_likelihood() - 1
    assert abs(ours.log_marginal_likelihood() - reached) <= ours.log_marginal_likelihood_error_


def test_scoring_sees_the_curvature_of_targets_that_depend_on_different_features():
    Z = gaussian((150, 3))
    targets = np.c_[np.sin(2 * Z[:, 0]) + Z[:, 1], Z[:, 2] ** 3] + 0.1 * gaussian((150, 2), seed=1)
    kernel = Constant() * Matern([1.0, 1.0, 1.0]) + White()
    ours = GaussianProcessRegressor(kernel, normalize_y=True, algorithm=ITERATION, random_state=0)
    exact = GaussianProcessRegressor(kernel, normalize_y=True).fit(Z, targets)
    reached = exact.log_marginal_likelihood(ours.fit(Z, targets).kernel_.theta)
    assert reached > exact.log_marginal_likelihood() - 0.3


def test_a_feature_that_only_the_whole_data_shows_is_not_lost(monkeypatch):
    monkeypatch.setattr(scoring, "_FEWEST_SAMPLES", 18)
    faint = np.sin(2 * X[:, 0]) + 0.08 * X[:, 1] + 0.2 * gaussian(300, seed=1)
    exact = GaussianProcessRegressor(USUAL).fit(X, faint)
    for seed in every(3, range(9)):
        ours = GaussianProcessRegressor(USUAL, algorithm=ITERATION, random_state=seed).fit(X, faint)
        reached = exact.log_marginal_likelihood(ours.kernel_.theta)
        assert reached > exact.log_marginal_likelihood() - 1


@pytest.mark.parametrize("most_steps", [1, 300])
def test_at_a_middle_size_the_model_is_exact_even_if_scoring_fails(most_steps, monkeypatch):
    kernel = Constant() * Matern() + White(0.1)
    best = GaussianProcessRegressor(kernel).fit(X[:150], y[:150]).log_marginal_likelihood()
    monkeypatch.setattr(module, "_PRODUCTS", 0)
    monkeypatch.setattr(sampled, "_MOST_STEPS", most_steps)
    ours = GaussianProcessRegressor(kernel, random_state=0)
    ours.fit(X[:150], y[:150])
    assert ours.log_marginal_likelihood_error_ == 0
    assert best - 1 < ours.log_marginal_likelihood()
    assert (ours.log_marginal_likelihood() == best) == (most_steps == 1)


def test_an_iteration_that_is_cut_short_warns_and_its_error_still_holds(monkeypatch):
    monkeypatch.setattr(sampled, "_MOST_STEPS", 2)
    with pytest.warns(rn.ConvergenceWarning, match="DirectPSD"):
        ours, theirs = both(ROUGH, y, ITERATION)
    miss = ours.log_marginal_likelihood() - theirs.log_marginal_likelihood()
    assert abs(miss) <= ours.log_marginal_likelihood_error_


def test_beyond_the_room_for_a_factor_the_matrix_is_never_held(monkeypatch):
    Z = gaussian((3000, 2))
    monkeypatch.setattr(module, "_FACTOR_ENTRIES", 2999**2)
    model = GaussianProcessRegressor(USUAL, optimizer=None, random_state=0)
    assert peak(lambda: model.fit(Z, np.sin(Z[:, 0]))) < 8 * 3000**2 / 2
    assert model.L_ is None
    assert np.abs(model.predict(NEW) - np.sin(NEW[:, 0])).max() < 0.05


def test_a_users_solver_and_optimizer_are_called():
    calls = []

    class Mine(rn.QuadraticSolver):
        def __call__(self, G, h, *, mu, tol=None, maxiter=None, rng=None):
            calls.append("solver")
            return rn.DirectPSD()(G, h, mu=mu)

    class Direct(rn.DirectPSD):
        def __call__(self, *arguments, **options):
            calls.append("direct")
            return super().__call__(*arguments, **options)

    def optimizer(objective, theta, bounds):
        calls.append("optimizer")
        theta = theta - 0.01 * objective(theta)[1]
        return theta, objective(theta, eval_gradient=False)

    for kernel, algorithm in [(USUAL, Mine()), (FOREIGN[0], Direct())]:
        ours, theirs = both(kernel, y[:60], algorithm, optimizer=optimizer)
        assert distance(*(np.array(m.predict(NEW, return_std=True)) for m in (ours, theirs))) < 1e-6
    assert " ".join(calls) == "optimizer solver optimizer solver optimizer direct optimizer"


class Stretched(RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(2 * X, None if Y is None else 2 * Y, eval_gradient)


def test_a_subclass_of_a_kernel_is_taken_at_its_word():
    ours, theirs = both(Stretched(), y[:30])
    assert distance(ours.predict(NEW), theirs.predict(NEW)) < 1e-12


def test_a_foreign_kernel_that_cannot_be_held_is_refused_by_name():
    with pytest.raises(MemoryError, match="RationalQuadratic"):
        GaussianProcessRegressor(FOREIGN[0]).fit(np.zeros((10**6, 1)), np.zeros(10**6))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kernel": RBF() + DotProduct(), "algorithm": ITERATION}, "not the DotProduct"),
        ({"kernel": Stretched(), "algorithm": ITERATION}, "not the Stretched"),
        ({"alpha": 0, "algorithm": ITERATION}, "needs noise"),
        ({"alpha": 0, "optimizer": None}, "not positive definite"),
        ({"algorithm": rn.SPIR()}, "QuadraticSolver"),
        ({"kernel": rn.RBF()}, "sklearn.gaussian_process.kernels"),
        ({"kernel": RBF([1, 2, 3])}, "3 entries, but the points have 2"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": np.nan}, "alpha"),
        ({"alpha": np.ones(3)}, "alpha"),
        ({"optimizer": "adam"}, "optimizer"),
        ({"n_restarts_optimizer": -1}, "n_restarts_optimizer"),
        ({"n_targets": 2}, "n_targets"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        GaussianProcessRegressor(**options).fit(X[:20], y[:20])
