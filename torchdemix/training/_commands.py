"""`torchdemix fit` and `torchdemix evaluate`, on LightningCLI."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from torchdemix._core import configs
from torchdemix._core.atomic import staged_file
from torchdemix._saving.format import load, save
from torchdemix.files._yaml import check_limits, parse_yaml, read_yaml
from torchdemix.training._batches import Batches
from torchdemix.training._evaluation import report
from torchdemix.training._module import DemixingModule
from torchdemix.training._network_module import NetworkModule
from torchdemix.training._resuming import prepare_to_resume

SOLVER_FLAG = "--model.solver."


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:  # jsonargparse is trying something, and catches this
            super().error(message, ex)
        cause = " ".join(message.split())
        self.exit(2, f"{self.prog}: {cause:.400}; see {self.prog} --help\n")


class _Interface(LightningCLI):
    def __init__(self, command: str, description: str, args: list[str]) -> None:
        self._command = command
        warnings.filterwarnings(
            "ignore", ".*(does not have many workers|args parameter is intended|LeafSpec).*"
        )
        args, self._settings = _solver_settings(_with_shipped_configs(args))
        _check_limits(args)
        trains_network = _trains_network(args)
        if trains_network and command != "fit":
            raise ValueError(f"{command} takes a solver's config, but this one trains a network")
        super().__init__(
            NetworkModule if trains_network else DemixingModule,
            Batches,
            subclass_mode_data=True,
            run=False,
            args=args,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            trainer_defaults={
                "max_epochs": 10,
                "default_root_dir": "runs",
                "gradient_clip_val": 1.0,
                "log_every_n_steps": 10,
            },
            parser_kwargs={
                "prog": f"torchdemix {command}",
                "usage": "%(prog)s --config FILE [--SECTION.SETTING VALUE ...]",
                "description": f"{description} Any setting of the config can be overridden, as in "
                "--model.solver.iterations 12 or --trainer.max_epochs 20.",
                "epilog": f"example: torchdemix {command} --config lista_benchmark",
            },
        )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(**kwargs)
        parser.add_argument(
            "-c", "--config", action="config", help="a YAML file, or the name of a shipped one"
        )
        if self._command == "fit":
            parser.add_argument("--resume", type=Path | None, help="a checkpoint to go on from")
            return parser
        parser.add_argument(
            "--trained",
            type=Path | None,
            help="a saved solver or checkpoint; the latest run's by default",
        )
        parser.add_argument(
            "--out", type=Path | None, help="folder for the plot and table; the solver's by default"
        )
        parser.add_argument(
            "--depth", type=int, default=200, help="iterations of the classical solver"
        )
        parser.add_argument("--force", action="store_true", help="replace existing results")
        return parser

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """As LightningCLI does, but with the trainer's many options last."""
        parser.add_lightning_class_args(self._model_class, "model")
        parser.add_lightning_class_args(Batches, "data", subclass_mode=True)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})

    def before_instantiate_classes(self) -> None:
        for name, value in self._settings.items():
            section = self.config["model"].get("solver")
            *path, last = name.split(".")
            for key in path:
                section = section.get(key) if isinstance(section, dict) else None
            if not isinstance(section, dict):
                raise ValueError(f"{SOLVER_FLAG}{name}: the config has no such section")
            section[last] = value

    def instantiate_trainer(self, **overrides: Any) -> Any:
        trainer = self.config["trainer"]
        if self._command != "fit":
            overrides["logger"] = False
        elif trainer["logger"] is None:
            tables = CSVLogger(trainer["default_root_dir"], name="")
            overrides["logger"] = [
                tables,
                TensorBoardLogger(tables.save_dir, name="", version=tables.version),
            ]
        return super().instantiate_trainer(**overrides)


def _flags(args: list[str]) -> list[list[str]]:
    """Each flag with its value, whether written `--flag value` or `--flag=value`."""
    groups: list[list[str]] = []
    for arg in args:
        if arg.startswith("--") or arg in ("-c", "-h") or not groups:
            groups.append(arg.split("=", 1))
        else:
            groups[-1].append(arg)
    return groups


def _with_shipped_configs(args: list[str]) -> list[str]:
    groups = _flags(args)
    for group in groups:
        if group[0] in ("-c", "--config") and len(group) > 1:
            group[1] = str(configs.find(group[1]))
    return [arg for group in groups for arg in group]


def _solver_settings(args: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Take out the settings inside the solver's description, which LightningCLI cannot reach."""
    rest, settings = [], {}
    for flag, *values in _flags(args):
        if not flag.startswith(SOLVER_FLAG):
            rest += (
                [f"{flag}={values[0]}", *values[1:]]
                if values and flag[:2] == "--"
                else [flag, *values]
            )
        elif len(values) == 1:
            settings[flag.removeprefix(SOLVER_FLAG)] = parse_yaml(values[0], flag)
        else:
            raise ValueError(f"{flag} takes one value, got {values}")
    return rest, settings


def _check_limits(args: list[str]) -> None:
    """LightningCLI reads any value as YAML, or as the name of a file of it."""
    for flag, *values in _flags(args):
        for value in values:
            in_file = value.lower().endswith((".yaml", ".yml", ".json")) and os.path.isfile(value)
            with contextlib.suppress(yaml.YAMLError):  # which LightningCLI words itself
                check_limits(
                    Path(value).read_bytes() if in_file else value, value if in_file else flag
                )


def _trains_network(args: list[str]) -> bool:
    for flag, *values in _flags(args):
        if flag == "--model.network":
            return True
        if flag in ("-c", "--config") and values and Path(values[0]).is_file():
            config = read_yaml(values[0])
            model = config.get("model") if isinstance(config, dict) else None
            if isinstance(model, dict) and "network" in model:
                return True
    return False


def fit(args: list[str]) -> None:
    cli = _Interface("fit", "Train an unrolled solver, or a shipped network.", args)
    if cli.config["resume"] is not None:
        prepare_to_resume(cli.config["resume"], cli.model, cli.trainer)
    cli.trainer.fit(
        cli.model, datamodule=cli.datamodule, ckpt_path=cli.config["resume"], weights_only=True
    )
    folder = Path(cli.trainer.log_dir or ".")  # a broadcast, in which every rank must take part
    if not cli.trainer.is_global_zero:
        return
    if isinstance(cli.model, NetworkModule):
        path = folder / "network.pt"
        with staged_file(path, overwrite=False) as staged:
            torch.save(cli.model.network.pack(), staged)
    else:
        path = folder / "solver.pt"
        save(cli.model.solver, path)
    score = cli.trainer.callback_metrics.get("val_db")
    verdict = (
        "no validation error is known" if score is None else f"validation error {score:.1f} dB"
    )
    print(f"{verdict}; wrote {path}")


def evaluate(args: list[str]) -> None:
    summary = "Plot a trained solver's error against depth, beside the classical solver's."
    cli = _Interface("evaluate", summary, args)
    path, root = cli.config["trained"], Path(cli.trainer.default_root_dir)
    if path is None:
        path = max(root.glob("*/solver.pt"), key=lambda file: file.stat().st_mtime, default=None)
    if path is None:
        raise FileNotFoundError(f"no trained solver under {root}; run fit first, or pass --trained")
    device = cli.trainer.strategy.root_device
    out = cli.config["out"] or path.parent
    solver, untrained = load(path).to(device), cli.model.solver.problem
    print(report(solver, untrained, cli.datamodule, cli.config["depth"], out, cli.config["force"]))
