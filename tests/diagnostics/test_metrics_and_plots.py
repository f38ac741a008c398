"""Metrics, diagnostics, sampling and plots."""

import numpy as np
import pytest
import torch
from catalogue import dense, mixture, noise
from skimage.metrics import peak_signal_noise_ratio

import torchdemix as tdx
from torchdemix import bases, diagnostics, metrics, operators, priors


def test_metrics_against_their_definitions():
    a, b = noise(3, 8).numpy(), noise(3, 8, seed=1).numpy()
    cosines = (a * b).sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    np.testing.assert_allclose(metrics.cosine_similarity(a, b, 1), cosines)
    assert metrics.nmse(1.1 * b, b, db=True) == pytest.approx(-20)
    assert metrics.psnr(a, b, peak=2) == pytest.approx(peak_signal_noise_ratio(b, a, data_range=2))
    assert metrics.support_recovery([5, 0.1, 0, 2], [1, 1, 0, 0]) == 0.5
    assert metrics.cosine_similarity(0 * a, b) == 0
    with pytest.raises(ValueError, match="must agree"):
        metrics.nmse(a, b[:, :7])


def test_phase_distance_against_a_search():
    a, b = noise(8, dtype=torch.complex128), noise(8, seed=1, dtype=torch.complex128)
    turns = torch.exp(1j * torch.linspace(0, 2 * torch.pi, 5000))[:, None]
    assert metrics.phase_distance(a, b) == pytest.approx(
        float((turns * a - b).norm(dim=1).min() / b.norm()), abs=1e-5
    )


def test_coherences_against_dense_matrices():
    def unit(matrix):
        return matrix / matrix.norm(dim=0)

    frame, cosines, sensor = (
        bases.Dictionary(noise(16, 20)),
        bases.DCT(16),
        operators.Gaussian(16, 6),
    )
    union = unit(torch.cat([dense(frame), dense(cosines)], 1))
    assert diagnostics.mutual_coherence(frame, cosines) == pytest.approx(
        float((union.T @ union - torch.eye(36)).abs().max()), rel=1e-5
    )
    assert diagnostics.cross_coherence(sensor, frame) == pytest.approx(
        float((unit(dense(sensor).T).T @ unit(dense(frame))).abs().max()), rel=1e-5
    )
    assert diagnostics.mutual_coherence(bases.Haar(256), bases.Noiselet(256)) == pytest.approx(
        (2 / 256) ** 0.5, rel=1e-5
    )


def test_sampled_constants_order_easy_and_hard_problems():
    same = tdx.Problem({name: priors.Sparse(bases.Identity(32), 2) for name in "ab"})
    assert diagnostics.incoherence(mixture(1024)) < 0.2 < 0.5 < diagnostics.incoherence(same)
    constants = [diagnostics.restricted_isometry(mixture(256, m=m)) for m in (256, 128, 16)]
    assert constants[0] < 1e-5 < constants[1] < constants[2]


def test_sampling_honours_its_arguments():
    problem = mixture(1024, 5, 800)
    truth = problem.sample(3, 2, seed=0, values="signs", rms=1.5, snr=20)
    assert ((truth.coefficients["waves"] != 0).sum(-1) == 5).all()
    clean = problem(truth.signal)
    np.testing.assert_allclose(clean.square().mean(-1), 2.25, rtol=1e-5)
    assert metrics.nmse(truth.y, clean, db=True) == pytest.approx(-20, abs=0.3)
    assert (
        mixture(1024, None).sample(20, seed=0, density=0.1).coefficients["spikes"] != 0
    ).float().mean() == pytest.approx(0.1, abs=0.01)


def test_phase_transition_and_plots(tmp_path):
    sweep = diagnostics.phase_transition(
        lambda k, m: mixture(128, k, m), [2, 30], [4, 64], trials=4, solver=tdx.DHT
    )
    assert sweep.rate.tolist() == [[0, 1], [0, 0]]
    sweep.to_csv(tmp_path / "sweep.csv")
    assert (tmp_path / "sweep.csv").read_text().splitlines()[2] == "2,64,1"
    result = tdx.demix(mixture(), mixture().sample(2, seed=0).y, history=True)
    assert [axis.get_title() for axis in tdx.plot.components(result, 1).axes] == [
        "sum",
        "spikes",
        "waves",
    ]
    assert len(tdx.plot.history(result).axes[0].lines[0].get_xdata()) == result.iterations.max()
    assert tdx.plot.phase_transition(sweep).axes[0].images[0].get_array()[0, 1] == 1
