"""What defines each baseline, against its formula."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit
from sklearn.preprocessing import MinMaxScaler

from wetas_jax.data.series import Series, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods import make_config
from wetas_jax.methods.baselines import donut, dynamic_threshold, lstm_ndt, omni_anomaly
from wetas_jax.methods.baselines.contexts import Contexts
from wetas_jax.methods.baselines.deepmil import DeepMil, ranking_losses
from wetas_jax.methods.baselines.gaussians import Gaussian
from wetas_jax.methods.baselines.lstm_vae import LstmVae, progress_divergence
from wetas_jax.methods.baselines.unsupervised import TrainingScores, Unsupervised, clip_each_tensor
from wetas_jax.stored import baselines as first_lstm_ndt
from wetas_jax.training.learner import Batch, Scores


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def at_random(build):
    graph, state = nnx.split(nnx.eval_shape(lambda: build(nnx.Rngs(0))))
    rng = np.random.default_rng(1)
    return nnx.merge(graph, jax.tree.map(lambda a: rng.normal(0, 0.6, a.shape).astype(np.float32), state))


def windows_of(labels, window):
    return Windows([Series("a", np.zeros((len(labels) * window, 1)), np.repeat(labels, window))], window)


def test_deepmil_minimises_the_mean_over_all_pairs():
    logits, labels = 2 * normal(7, 4), np.arange(7) < 2
    pairs = [
        max(0, 1 - a.max() + n.max()) + 8e-5 * (np.diff(a) ** 2).sum() + 8e-5 * a.sum()
        for a, n in itertools.product(expit(logits[labels].astype(float)), expit(logits[~labels].astype(float)))
    ]
    weights = DeepMil(make_config(method="deepmil"), 1, 8, "cpu").weights(windows_of(labels, 8))
    ours = np.average(sum(jax.jit(ranking_losses)(logits, labels)), weights=weights)
    assert 2 * ours == pytest.approx(np.mean(pairs), abs=1e-6)


def test_deepmil_scores_each_segment_by_itself():
    learner = DeepMil(make_config(method="deepmil", segments=4), 1, 10, "cpu")
    x, real = np.arange(10.0).reshape(1, 10, 1), np.ones((1, 10), bool)
    scores = learner.scores(lambda x: (None, x.sum((1, 2))), Batch(x, real, np.array([True]), None, None))
    assert scores.points[0, 0].tolist() == [3, 3, 3, 9, 9, 18, 18, 18, 24, 24] and scores.window[0, 0] == 24


def test_deepmil_starts_where_its_loss_has_a_gradient():
    learner = DeepMil(make_config(method="deepmil", hidden_size=16, n_layers=1), 2, 8, "cpu")
    start = jax.jit(lambda seed: learner.network(nnx.Rngs(jax.random.key(seed)))(normal(1, 8, 2))[1])
    assert np.abs([start(seed) for seed in range(30)]).max() < 1.5


def test_donut_leaves_missing_points_out_of_its_elbo():
    network = at_random(lambda rngs: donut.DonutNetwork(6, 2, 5, 3, rngs))
    x, noise, observed = normal(6, 1, 2), normal(1, 3), np.array([1, 0, 1, 1, 0, 1], bool)[:, None]

    @jax.jit
    def pieces(x):
        posterior = network.encode(x * observed[..., None])
        z = posterior.sample(noise)
        return posterior, z, network.decode(z), network.decode(z, 2), donut.modified_elbo(network, x, observed, noise)

    posterior, z, likelihood, tail, losses = pieces(x)
    elbo = (
        stats.norm(*likelihood).logpdf(x)[observed].sum()
        + 4 / 6 * stats.norm.logpdf(z).sum()
        - stats.norm(*posterior).logpdf(z).sum()
    )
    assert_allclose(-sum(losses), elbo, rtol=1e-5)
    assert_allclose(pieces(np.where(observed[..., None], x, 99))[-1], losses)
    assert_allclose(tail, np.array(likelihood)[:, -2:], rtol=1e-5)


def test_donut_imputes_before_it_scores():
    """This stand-in reconstructs each point as its context's mean, so missing zeros would drag that from 5."""
    network = types.SimpleNamespace(
        encode=lambda x: Gaussian(x.mean(0), 1e-4),
        decode=lambda z, last=0: Gaussian(jnp.broadcast_to(z, (last or 4, *z.shape)), 0.01),
    )
    learner = donut.Donut(make_config(method="donut", context=4, context_stride=2, latent_size=1), 1, 8, "cpu")
    real = np.arange(4)[:, None] >= np.array([0, 2, 0, 1])
    scores, _ = jax.jit(lambda x: learner.context_scores(network, Contexts(x, jnp.array(real))))(5.0 * real[..., None])
    assert_allclose(scores, -stats.norm(0, 0.01).logpdf(0), atol=1)


def test_lstm_vae_has_a_prior_that_moves_with_progress():
    posterior = Gaussian(normal(3, 1, 1), np.exp(normal(3, 1, 1, seed=1)))
    for ours, mean, deviation, centre in zip(progress_divergence(posterior), *posterior, (0, 0.5, 1), strict=True):
        q, p = stats.norm(mean.item(), deviation.item()), stats.norm(centre)
        z = np.linspace(-30, 30, 20_001)
        assert ours[0] == pytest.approx(integrate.trapezoid(q.pdf(z) * (q.logpdf(z) - p.logpdf(z)), z), abs=1e-4)


def test_lstm_vae_denoises_and_thresholds_by_state():
    learner = LstmVae(make_config(method="lstm_vae", latent_size=2), 2, 4, "cpu")
    copier = types.SimpleNamespace(
        encoder=lambda x: Gaussian(x, jnp.full_like(x, 1e-6)),
        decoder=lambda z: Gaussian(z, jnp.ones_like(z)),
        expected_score=lambda posterior: posterior.mean[..., 0],
    )
    contexts = Contexts(normal(2000, 1, 2), np.ones((2000, 1), bool), jax.random.key(0)[None])
    loss = jax.jit(lambda contexts: learner.context_losses(copier, contexts)[0])(contexts)
    assert loss[0] - np.log(2 * np.pi) == pytest.approx(0.1**2, rel=0.1)  # The copy is off by the corruption.
    scores = Scores(np.array([[[5.0, 5, 2, 2]]]), None, None, np.array([[5.0, 0, 0, 5]]))
    marked, _ = learner.decide(scores, windows_of(np.array([True]), 4), {"threshold": 1})
    assert marked[0].tolist() == [False, True, True, False]


def test_lstm_ndt_predicts_from_the_past_alone():
    network, x = at_random(lambda rngs: lstm_ndt.Forecaster(2, 3, rngs)), normal(6, 1, 2)
    predict = jax.jit(lambda x: network(Contexts(x, None)))
    changed = (predict(x) != predict(x + (np.arange(6) == 3)[:, None, None])).any((1, 2))
    assert changed.tolist() == [False] * 4 + [True] * 2


def test_lstm_ndt_trains_on_ten_points_ahead():
    learner, x = lstm_ndt.LstmNdt(make_config(method="lstm_ndt"), 2, 14, "cpu"), normal(14, 3, 2)
    guesses = normal(14, 3, 20, seed=1)
    (losses,) = learner.context_losses(lambda contexts: guesses, Contexts(x, np.ones((14, 3), bool)))
    for context, loss in enumerate(losses):
        errors = [guesses[t, context].reshape(10, 2)[: 14 - t] - x[t : t + 10, context] for t in range(14)]
        assert loss == pytest.approx(np.mean([np.mean(one**2) for one in errors]), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_dynamic_threshold_maximises_its_criterion(seed):
    errors = np.random.default_rng(seed).lognormal(size=2100)

    def criterion(threshold, reach, most_runs=np.inf, most_points=np.inf):
        rest = errors[errors <= threshold]
        points = {near for i in np.flatnonzero(errors > threshold) for near in range(i - reach, i + reach + 1)}
        points &= set(range(len(errors)))
        sequences = sum(point - 1 not in points for point in points)
        gain = (errors.mean() - rest.mean()) / errors.mean() + (errors.std() - rest.std()) / errors.std()
        return gain / (len(points) + sequences**2) if 0 < sequences <= most_runs and len(points) < most_points else -1

    for chosen, halves, rules in (
        (dynamic_threshold.threshold(errors), range(5, 24), (100, 5, 1050)),
        (first_lstm_ndt.dynamic_threshold(errors), range(4, 21), (0,)),
    ):
        best = max(criterion(errors.mean() + half / 2 * errors.std(), *rules) for half in halves)
        assert criterion(chosen, *rules) == pytest.approx(best) and best > 0


def test_pruning_and_a_threshold_that_follows_the_errors():
    errors = np.array([1, 14, 1, 10.7, 1, 9.9, 13.9, 12, 1])
    kept = [np.flatnonzero(dynamic_threshold.pruned(errors, errors > 10, drop)).tolist() for drop in (0.05, 0.1, 0.3)]
    assert kept == [[1, 3, 6, 7], [1, 6, 7], []]
    # The last anomaly is lower than the normal errors at the start.
    errors = np.repeat([10.0, 1], 3000) * (1 + 0.01 * np.sin(np.arange(6000)))
    errors[500:520], errors[5800:5820] = 30, 3
    assert runs(first_lstm_ndt.detect(errors, [0.13])[0]).tolist() == [[500, 520], [5800, 5820]]
    assert not first_lstm_ndt.detect(np.zeros(5), [0.13]).any()


def test_lstm_ndt_widens_and_mirrors_and_overlooks_small_errors():
    errors = 1 + 0.01 * (signal := np.sin(np.arange(2100)))
    errors[500:520], errors[1500:1510] = 2, 0
    assert runs(dynamic_threshold.detect(errors, signal)).tolist() == [[400, 620], [1400, 1610]]
    assert not dynamic_threshold.detect(errors / 100, signal / 100).any()
    assert not dynamic_threshold.detect(errors, 100 * signal).any()


def test_lstm_ndt_marks_what_any_channel_marks():
    """The loud channel would hide the quiet one's anomaly in their mean."""
    errors = np.array([10, 0.1]) * (1 + 0.1 * np.sin(np.arange(2000) / 50))[:, None]
    errors[300:320, 0], errors[1500:1520, 1] = 90, 0.9
    scores = Scores(None, None, None, np.stack([errors, 0 * errors], axis=1).reshape(4, 500, 2, 2))
    learner = lstm_ndt.LstmNdt(make_config(method="lstm_ndt"), 2, 500, "cpu")
    (marked,), _ = learner.decide(scores, windows_of(np.zeros(4, bool), 500), {})
    assert len(runs(marked)) == 2 and marked[[310, 1510]].all()


@pytest.mark.parametrize(("method", "lowest"), [(lstm_ndt.LstmNdt, -1), (omni_anomaly.OmniAnomaly, 0)])
def test_the_range_of_training_is_scaled_as_in_the_sources(method, lowest):
    learner = method(make_config(method="omni_anomaly", scaling="train"), 3, 10, "cpu")
    train, new = Windows([Series("a", 5 * normal(40, 3) + 9)], 10), Series("b", normal(20, 3, seed=1))
    centre, spread = learner.restore_scaler(*learner.fit_scaler(train, train).stored()).scale(new, 10)
    expected = MinMaxScaler((lowest, 1)).fit(train.series[0].values).transform(new.values)
    assert_allclose((new.values - centre) / spread, expected, atol=1e-5)


def test_gradients_are_clipped_tensor_by_tensor():
    clipped, _ = clip_each_tensor().update({"large": jnp.array([30.0, 40]), "small": jnp.array([3.0, 4])}, ())
    assert_allclose([clipped["large"], clipped["small"]], [[6, 8], [3, 4]], rtol=1e-6)


def test_omni_anomaly_has_a_level_for_each_group_of_machines():
    learner = omni_anomaly.OmniAnomaly(make_config(method="omni_anomaly"), 1, 100, "cpu")
    scores, names = np.arange(20_000.0), ["machine-1-4", "machine-2-1", "machine-3-9"]
    decisions = list(learner.decisions(TrainingScores([(name, scores) for name in names]), None, None))
    windows = Windows([Series(name, np.zeros((20_000, 1))) for name in names], 100)
    marks = learner.mark(Scores(np.tile(scores, 3).reshape(-1, 1, 100), None, None), windows, decisions)
    assert_allclose([one.sum() for one in marks], [100, 150, 2], atol=1)
    lowered = learner.lowered(decisions[0] | {"level": 19_000, "spread": 9000}, 0.1)
    marks = learner.mark(Scores(np.tile(scores, 3).reshape(-1, 1, 100), None, None), windows, [lowered])
    assert_allclose([one.sum() for one in marks], np.add([100, 150, 2], 900), atol=5)
    assert learner.cutoff(lowered).logit is None


def test_omni_anomaly_has_the_density_of_its_chain_and_flows():
    """By the change of variables from the noise to the whole sequence of z."""
    network = at_random(lambda rngs: omni_anomaly.OmniNetwork(2, 4, 2, rngs))
    x, noise = normal(3, 1, 2), normal(3, 1, 2, seed=1)

    def image(noise):
        return network.flows(network.chain(network.encoder(x), noise))[0], network.encode(x, noise)[1]

    jacobian, surprise = jax.jit(jax.jacfwd(image, has_aux=True))(noise)
    jacobian = np.asarray(jacobian, float).reshape(6, 6)
    assert surprise.sum() == pytest.approx(np.linalg.slogdet(jacobian)[1] - stats.norm.logpdf(noise).sum(), abs=2e-3)
    assert jacobian[2:4, :2].any() and not jacobian[:2, 2:].any()  # Each z depends on the one before.


class Probe(Unsupervised):
    """Reports the points that it is shown."""

    network = None

    def context_losses(self, network, contexts):
        return contexts.x[0, :, 0], contexts.x[-1, :, 0]

    def context_scores(self, network, contexts):
        return contexts.x[-self.stride :, :, 0], contexts.x[: self.stride, :, 0]


@pytest.mark.parametrize(("context", "stride"), [(6, 1), (6, 3), (7, 9), (40, 4)])
def test_contexts_reach_back_across_windows_in_scoring_only(context, stride):
    learner = Probe(make_config(method="donut", context=context, context_stride=stride), 1, 10, "cpu")
    windows, back = Windows([Series("a", np.arange(1.0, 28)[:, None])], 10, pad_left=True), learner.lookback
    x, real = windows.gather(np.arange(3), [np.array([[0], [1]])], back)
    batch = Batch(x[:, back:], real[:, back:], None, seed=np.uint32([7, 8, 9]), extra=(x[:, :back], real[:, :back]))
    scores, (first, last) = jax.jit(lambda batch: (learner.scores(None, batch), learner.losses(None, batch)))(batch)
    assert_array_equal(windows.per_series(scores.points[:, 0])[0], np.arange(1, 28))
    assert_array_equal(scores.extra, (scores.points[:, 0] - learner.context + learner.stride).clip(0))
    assert_allclose((last - first)[1:], learner.context - 1, rtol=1e-6)
    assert (first[1:] >= np.array([8, 18])).all() and (last[1:] <= np.array([17, 27])).all()
