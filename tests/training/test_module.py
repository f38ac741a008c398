import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from catalogue import error, mixture, noise
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EMAWeightAveraging
from PIL import Image
from skimage import data
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchdemix as tdx
from torchdemix import links, operators
from torchdemix.training import (
    ArrayData,
    DemixingModule,
    ImageData,
    SkyData,
    SyntheticData,
    _pictures,
    error_by_depth,
    predict,
)
from torchdemix.training._optimizers import Muon

TESTS = Path(__file__).parents[1]
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "accelerator": "cpu",
}
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("in_scratch")]


@pytest.mark.parametrize("loss", ["components", "signal", "measurements"])
def test_each_loss_improves_the_signal(loss):
    problem = mixture(m=48)
    truth, test = problem.sample(1500, seed=0), problem.sample(200, seed=1)
    np.savez(
        "data.npz",
        y=truth.y,
        **{"components": truth.components, "signal": {"signal": truth.signal}}.get(loss, {}),
    )
    net = tdx.DST(problem, iterations=3, learnable=True)
    before = error(net(test.y).signal, test.signal)
    Trainer(max_epochs=2, **QUIET).fit(DemixingModule(net, loss), ArrayData("data.npz"))
    assert error(net(test.y).signal, test.signal) < 0.7 * before


def test_workers_that_are_not_forked_make_the_same_batches(request):
    """As on macOS and Windows, and on Linux from Python 3.14."""
    usual, tables = multiprocessing.get_start_method(), []
    multiprocessing.set_start_method("spawn", force=True)
    request.addfinalizer(lambda: multiprocessing.set_start_method(usual, force=True))
    for workers in (0, 1):
        net = tdx.DST(
            mixture(link=links.Function(lambda u: u.asinh())), iterations=2, learnable=True
        )
        trainer = Trainer(max_epochs=2, limit_val_batches=0, **QUIET)
        trainer.fit(DemixingModule(net), SyntheticData(4, batches=2, num_workers=workers))
        tables.append(net.steps.table)
    assert_close(*tables)


def test_a_compiled_solver_trains_as_the_plain_one_does():
    graphs, states = [], []
    for wrap in (lambda net: torch.compile(net, backend=lambda g, _: graphs.append(g) or g), None):
        net = tdx.DST(mixture(), iterations=1, learnable=True)
        module = DemixingModule(wrap(net) if wrap else net)
        Trainer(max_steps=2, limit_val_batches=0, **QUIET).fit(module, SyntheticData(4))
        states.append(module.state_dict())
    assert graphs
    assert_close(*states)


def test_layerwise_training_leaves_later_layers_alone_until_their_turn():
    net = tdx.DST(mixture(), iterations=4, learnable=True)
    Trainer(max_steps=6, **QUIET).fit(
        DemixingModule(net, layerwise=3), SyntheticData(8, validation_batches=1)
    )
    assert (net.steps.table != 0).all(1).tolist() == [True, True, False, False]


def test_a_measurement_matrix_is_learnt():
    net = tdx.DST(
        mixture(32, operator=operators.Gaussian(32, 12, learnable=True)),
        iterations=2,
        learnable=True,
    )
    before = net.problem.operator.matrix.detach().clone()
    Trainer(max_steps=3, **QUIET).fit(
        DemixingModule(net), SyntheticData(8, snr=30, validation_batches=1)
    )
    assert not torch.equal(net.problem.operator.matrix, before)


def test_a_link_is_learnt_from_measurements():
    truth = mixture(m=56, link=links.Tanh()).sample(2000, seed=0, rms=1.0)
    np.savez("data.npz", y=truth.y, signal=truth.signal)
    net = tdx.DHT(mixture(m=56, link=links.Monotone()), iterations=3, step=0.7)
    Trainer(max_epochs=3, **QUIET).fit(
        DemixingModule(net, "signal", network_learning_rate=0.05), ArrayData("data.npz")
    )
    u = torch.linspace(-1.5, 1.5, 20)
    assert error(net.problem.link(u), u.tanh()) < 0.5 * error(u, u.tanh())


def test_image_folders():
    for folder, picture in (("a", data.camera()), ("b", data.astronaut())):
        Path(folder, "deep").mkdir(parents=True)
        Image.fromarray(picture[:40, :50]).save(Path(folder, "deep", "x.PNG"))
    pictures = ImageData(
        {"spikes": "a", "waves": "b"},
        {"spikes": "b", "waves": "skimage:coins#top"},
        {"spikes": 2.0},
        3,
        validation_batches=1,
    )
    assert error_by_depth(tdx.DST(mixture((16, 16), m=128), iterations=2), pictures).shape == (2,)
    spikes = next(iter(pictures.train_dataloader()))["components"]["spikes"]
    assert spikes.shape == (3, 16, 16)
    assert 2 * data.camera()[:40, :50].min() / 255 - 1e-6 <= spikes.min() <= spikes.max() <= 2


def test_two_processes_share_the_work():
    y = mixture().sample(14, seed=0).y  # five batches: the ranks get unequal shares
    np.savez("rows.npz", y=y)
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    subprocess.run(
        [sys.executable, TESTS / "training" / "ddp_script.py"],
        env=os.environ | loopback | {"PYTHONPATH": str(TESTS)},
        check=True,
        timeout=240,
    )
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    batches = torch.cat([first["signals"], second["signals"]]).flatten(1)
    assert len(batches.unique(dim=0)) == len(batches) == 8
    assert_close(first["state"], second["state"], atol=0, rtol=0)
    solver = tdx.DST(mixture(), iterations=3, learnable=True)
    solver.load_state_dict(first["state"])
    assert solver.steps.table.any()
    for rank in (first, second):
        assert_close(rank["predicted"], solver(y).signal.detach())


def fit(net, data=None, module=None, **options):
    module = DemixingModule(net, **(module or {}))
    trainer = Trainer(**{"max_epochs": 1, **QUIET, **options})
    trainer.fit(module, data or SyntheticData(4, batches=4, validation_batches=1, snr=20))
    return trainer


def small():
    return tdx.DST(mixture(), iterations=2, learnable=True)


@pytest.mark.parametrize(
    ("truths", "loss"),
    [((), "measurements"), (("signal",), "signal"), (("spikes", "waves"), "components")],
)
def test_tuples_from_a_users_loader_train_past_a_nan(truths, loss):
    sample, net = mixture().sample(16, seed=0), small()
    sample.y[3, 5] = torch.nan
    columns = [({"signal": sample.signal} | sample.components)[name] for name in truths]
    loader = DataLoader(TensorDataset(sample.y, *columns), batch_size=8)
    with pytest.warns(UserWarning, match="1 training samples hold NaN"):
        fit(net, loader, {"loss": loss, "holdout": 0.3})
    assert net.steps.table.isfinite().all()
    assert net.steps.table.all()


def test_a_file_with_a_nan_is_refused_by_row():
    y = mixture().sample(20, seed=0).y
    y[3, 5] = torch.nan
    np.savez("y.npz", y=y)
    with pytest.raises(ValueError, match="'y' holds NaN or infinity in 1 rows, first in row 3"):
        fit(small(), ArrayData("y.npz"), {"loss": "measurements"})


def test_a_checkpoint_loads_and_tests_as_it_was():
    net, calls = small(), []
    net.register_forward_hook(lambda *_: calls.append(1))
    trainer = fit(
        net,
        module={"loss": "signal", "learning_rate": 0.1},
        callbacks=[EMAWeightAveraging(decay=0.9)],
    )
    assert calls
    assert torch.equal(net.problem.operator.rows, mixture().operator.rows)
    trainer.save_checkpoint("last.ckpt")
    module = DemixingModule.load_from_checkpoint("last.ckpt")
    assert (module.loss, module.learning_rate) == ("signal", 0.1)
    assert_close(module.solver.steps.table, tdx.load("last.ckpt").steps.table)
    data = SyntheticData(8, validation_batches=2)
    (scores,) = Trainer(**QUIET).test(module, data, verbose=False)
    signals = torch.cat([sum(b["components"].values()) for b in data.test_dataloader()])
    expected = tdx.metrics.nmse(module(net.problem(signals)).signal, signals, db=True)
    assert scores["test_db"] == pytest.approx(float(expected), abs=1e-3)


def test_workers_make_the_same_batches():
    nets = small(), small()
    for workers, net in enumerate(nets):
        fit(
            net, SyntheticData(4, batches=2, num_workers=workers), max_epochs=2, limit_val_batches=0
        )
    assert_close(*(net.steps.table for net in nets))


def test_accumulated_batches_get_their_own_noise(monkeypatch):
    seeds, measure = [], tdx.Problem.measure
    monkeypatch.setattr(
        tdx.Problem, "measure", lambda *a, **k: seeds.append(k["seed"]) or measure(*a, **k)
    )
    fit(small(), accumulate_grad_batches=2, limit_val_batches=0)
    assert len(set(seeds)) == 4


def test_double_precision_data_stay_so_when_asked():
    truth = mixture().sample(4, seed=0, dtype=torch.float64)
    np.savez("y.npz", y=truth.y)
    trainer = Trainer(precision="64-true", **QUIET)
    result = predict(tdx.DHT(mixture(), tol=1e-13), ArrayData("y.npz"), trainer)
    assert error(result.signal, truth.signal) < 1e-11


def test_picture_folders_are_checked_first_and_cached_within_a_bound(monkeypatch):
    Path("a").mkdir()
    levels = np.arange(1024, dtype=np.uint16).reshape(32, 32)
    for name in "abc":
        Path(f"a/{name}.pgm").write_bytes(b"P5 32 32 1023\n" + levels.astype(">u2").tobytes())
    Path("a/._a.pgm").write_bytes(b"not a picture")
    monkeypatch.setattr(_pictures, "CACHE_BYTES", 9000)
    crops = _pictures.Crops("a")
    crops.check((32, 32))
    assert len(crops.cache.pictures) == 2
    crop = crops.draw(1, (32, 32), torch.Generator(), flip=False)[0]
    assert_close(crop, torch.arange(1024.0).view(32, 32) / 1023, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match=r"a.pgm is \(32, 32\), smaller than the crops"):
        crops.check((40, 40))
    Path("a/d.png").write_bytes(b"not a picture")
    with pytest.raises(ValueError, match="d.png"):
        _pictures.Crops("a").check((32, 32))


def test_muon_steps_along_the_gradients_singular_vectors():
    weight, gradient = torch.nn.Parameter(torch.zeros(4, 3, 2, 2)), noise(4, 3, 2, 2).float()
    weight.grad = gradient.clone()
    Muon([{"params": [weight], "orthogonal": True}], lr=0.1).step()
    left, _, right = np.linalg.svd(gradient.flatten(1), full_matrices=False)
    np.testing.assert_allclose(weight.detach().flatten(1), -0.1 * left @ right, atol=1e-4)


def test_simulated_sky_is_seeded_and_its_stars_add_light():
    first, again = (SkyData(size=48, batch_size=8)._make("train", 0, 0) for _ in range(2))
    assert_close(first, again, equal_nan=True)
    assert first["clean"].isfinite().all()
    assert (first["clean"] >= first["diffuse"] - 1e-4).all()
    assert (first["clean"] - first["diffuse"]).amax() > 3
