"""What a researcher varies: the conditions, the operator, the loss, the metrics and the config."""

import csv
import re
from pathlib import Path

import pytest
import torch
from catalogue import mixture, noise
from lightning.pytorch import Trainer
from plan_examples import single, spikes
from test_module import QUIET, fit, small
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torchmetrics.audio import ScaleInvariantSignalDistortionRatio
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio
from torchmetrics.image import StructuralSimilarityIndexMeasure

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix.cli import main
from torchdemix.training import DemixingModule, SyntheticData, error_by_depth

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("in_scratch")]


def batches(problem, count=40, **options):
    data = SyntheticData(32, validation_batches=count, **options)
    data._bind(problem)
    return list(data.test_dataloader())


def test_each_batch_draws_its_conditions_from_the_ranges():
    problem = spikes(operators.Gaussian(400, 20), None)
    drawn = batches(problem, density=(0.05, 0.4), rms=[0.1, 10], snr=[[10, 40], None])
    signals = torch.stack([batch["components"]["x"] for batch in drawn])
    for values, low, high in (
        ((signals != 0).float().mean((1, 2)), 0.05, 0.4),
        (problem(signals).square().mean((1, 2)).sqrt(), 0.1, 10),
        (torch.tensor([batch["snr"] for batch in drawn[0::2]]), 10, 40),
    ):
        assert 0.9 * low < values.min() < 1.6 * low < 0.6 * high < values.max() < 1.1 * high
    assert not any("snr" in batch for batch in drawn[1::2])
    assert [b["snr"] for b in batches(problem, 3, density=0.1, snr=[10, 40])] == [10, 40, 10]


@pytest.mark.parametrize("options", [{"density": (0.2, 0.1)}, {"rms": [1]}, {"snr": [[1, None]]}])
def test_a_bad_range_is_refused(options):
    with pytest.raises(ValueError, match="two rising numbers"):
        SyntheticData(**options)


@pytest.mark.parametrize(
    ("operator", "sizes"),
    [
        (True, [64, 64]),
        (lambda seed: operators.Mask(32, 20, seed), [32, 32]),
        ([{"class": "operators.Gaussian", "shape": n, "m": 20} for n in (32, 48)], [32, 48]),
    ],
)
def test_each_batch_may_draw_an_operator(operator, sizes):
    drawn = batches(mixture(), 3, operator=operator)
    assert [batch["components"]["waves"].shape[1] for batch in drawn[:2]] == sizes
    assert not torch.equal(*(drawn[i]["operator"](torch.ones(sizes[0]).cumsum(0)) for i in (0, 2)))
    net, data = small(), SyntheticData(16, batches=30, validation_batches=2, operator=operator)
    before = error_by_depth(net, data)[-1]
    fit(net, data)
    assert error_by_depth(net, data)[-1] < before - 0.3


def test_an_operator_without_a_seed_cannot_be_drawn_again():
    with pytest.raises(ValueError, match="drawn from a seed"):
        batches(spikes(noise(8, 16), 2), operator=True)


def test_a_batch_that_brings_its_matrix_trains_as_a_solver_built_for_it():
    truth, other = mixture().sample(8, seed=0), operators.Gaussian(64, 40, seed=1)
    given, built = small(), small().transfer(other)
    for net, more in (given, {"operator": other.matrix}), (built, {}):
        fit(net, DataLoader([{"components": truth.components, **more}] * 3, batch_size=None))
    assert given.steps.table.all()
    assert_close([*given.parameters()], [*built.parameters()], atol=1e-3, rtol=0)


def l1(result, batch):
    return (result.signal - batch["signal"]).abs().mean()


@pytest.mark.parametrize(("loss", "named"), [("signal", "'label', 'masks'"), (l1, "'masks'")])
def test_keys_that_nothing_reads_are_named_once(loss, named, recwarn):
    truth = mixture().sample(4, seed=0)
    batch = {"y": truth.y, "signal": truth.signal, "masks": truth.y > 0, "label": truth.y[:, 0]}
    fit(small(), DataLoader([batch] * 2, batch_size=None), {"loss": loss})
    assert sum(f"[{named}] are ignored" in str(w.message) for w in recwarn) == 1


def test_ones_own_loss_is_the_one_that_is_followed_and_stays_out_of_checkpoints():
    net, twin, truth = small(), small(), mixture().sample(8, seed=0)
    loader = DataLoader([{"components": truth.components}], batch_size=None)
    trainer = fit(net, loader, {"loss": lambda result, batch: l1(result, batch)})
    l1(twin(truth.y), {"signal": truth.signal}).backward()
    assert_close(net.steps.table, -0.03 * twin.steps.table.grad.sign(), atol=1e-4, rtol=0)
    trainer.save_checkpoint("last.ckpt")
    with pytest.warns(UserWarning, match="pass it again as loss="):
        assert_close(
            DemixingModule.load_from_checkpoint("last.ckpt").solver.steps.table, net.steps.table
        )
    with pytest.raises(ValueError, match=r"loss must return one number.*\(8, 64\)"):
        fit(small(), loader, {"loss": lambda result, batch: result.signal})


def test_metrics_are_functions_or_torchmetrics():
    net, data = small(), SyntheticData(8, validation_batches=3)
    module = DemixingModule(net, metrics={"l1": l1, "sdr": ScaleInvariantSignalDistortionRatio()})
    (scores,) = Trainer(**QUIET).test(module, data, verbose=False)
    signal = torch.cat([sum(batch["components"].values()) for batch in data.test_dataloader()])
    found = net(net.problem(signal)).signal.detach()
    assert scores["test_l1"] == pytest.approx((found - signal).abs().mean().item(), rel=1e-4)
    expected = scale_invariant_signal_distortion_ratio(found, signal).mean()
    assert scores["test_sdr"] == pytest.approx(expected.item(), rel=1e-4)
    with pytest.raises(ValueError, match="an instance of"):
        DemixingModule(net, metrics={"sdr": ScaleInvariantSignalDistortionRatio})


def test_a_metric_of_pictures_takes_grey_ones():
    net = tdx.DHT(single(priors.Sparse(bases.DCT((16, 16)), 3), None), iterations=9, learnable=True)
    module = DemixingModule(net, metrics={"ssim": StructuralSimilarityIndexMeasure()})
    (scores,) = Trainer(**QUIET).test(module, SyntheticData(2, validation_batches=1), verbose=False)
    assert scores["test_ssim"] > 0.99


CONFIG = """
trainer: {max_epochs: 1, accelerator: cpu, enable_progress_bar: false}
model:
  network_learning_rate: 0.02
  solver:
    class: DST
    iterations: 3
    learnable: true
    problem:
      components: {x: {class: priors.Sparse, basis: {class: bases.DCT, shape: 32}}}
      operator: {class: operators.Gaussian, shape: 32, m: 16, learnable: true}
data:
  class_path: SyntheticData
  init_args: {batches: 40, validation_batches: 2, density: 0.1}
"""


def table(name):
    with open(f"runs/version_0/{name}.csv") as file:
        return list(csv.reader(file))


def test_evaluate_sets_a_solver_that_has_learnt_nothing_beside_it_under_other_conditions(capsys):
    Path("c.yaml").write_text(CONFIG)
    assert main(["fit", "--config", "c.yaml"]) == 0
    assert main(["evaluate", "--config", "c.yaml", "--model.solver.problem.operator.m=9"]) == 1
    assert "where problem.operator.matrix started" in capsys.readouterr().err
    assert main(["evaluate", "--config", "c.yaml", "--depth", "3"]) == 0
    plain = tdx.DST(single(priors.Sparse(bases.DCT(32)), operators.Gaussian(32, 16)), iterations=3)
    shifts = {row[0]: row for row in table("shifts")}
    for reported, options in (
        (table("depth")[-1][-1], {"density": 0.1}),
        (shifts["density 0.2, 10 dB SNR"][2], {"density": 0.2, "snr": 10}),
    ):
        expected = error_by_depth(plain, SyntheticData(validation_batches=2, **options))[-1]
        assert float(reported) == pytest.approx(float(expected), abs=0.2)


def test_evaluate_takes_the_size_from_the_trained_solver():
    Path("c.yaml").write_text(CONFIG.replace(", learnable: true}", "}"))
    problem = "--model.solver.problem"
    larger = [f"{problem}.operator.shape=48", f"{problem}.components.x.basis.shape=48"]
    assert main(["fit", "--config", "c.yaml", "--trainer.max_steps=1", *larger]) == 0
    assert main(["evaluate", "--config", "c.yaml", "--depth", "3"]) == 0


def test_a_config_names_a_loss_metrics_ranges_and_an_operator():
    own = """model:
  loss: test_conditions.l1
  metrics:
    l1: test_conditions.l1
    sdr: {class_path: torchmetrics.audio.ScaleInvariantSignalDistortionRatio}
"""
    varied = (
        "batches: 2, snr: [[10, 30]], operator: true, validation_batches: 2, density: [0.05, 0.2]"
    )
    config = CONFIG.replace("model:\n", own).replace(", learnable: true}", "}")
    Path("c.yaml").write_text(
        config.replace("batches: 40, validation_batches: 2, density: 0.1", varied)
    )
    assert main(["fit", "--config", "c.yaml"]) == 0
    assert {"val_loss", "val_l1", "val_sdr", "val_db"} <= set(table("metrics")[0])
    assert tdx.load(next(Path().glob("runs/*/checkpoints/*.ckpt"))).steps.table.any()
    assert main(["evaluate", "--config", "c.yaml", "--depth", "3"]) == 0


def test_shipped_configs_are_listed_found_by_name_and_written_out(capsys):
    assert main(["config"]) == 0
    assert "lista_benchmark" in capsys.readouterr().out
    assert main(["config", "robust_pca"]) == 0
    shipped = Path(__file__).parents[2] / "configs" / "robust_pca.yaml"
    assert Path("robust_pca.yaml").read_bytes() == shipped.read_bytes()
    for arguments, cause in (
        (["config", "robust_pca"], "--force"),
        (["config", "robust"], "there are .*robust_pca"),
        (["fit", "--config", "lista"], "nor a shipped config"),
    ):
        assert main(arguments) == 1
        assert re.search(cause, capsys.readouterr().err)
    short = ["--trainer.max_steps=1", "--trainer.limit_val_batches=0"]
    assert main(["fit", "--config", "lista_analytic", *short]) == 0
    assert tdx.load("runs/lista_analytic/version_0/solver.pt").weights == "analytic"
