"""The shipped networks as a LightningModule."""

from collections.abc import Callable
from typing import Any, Literal

from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.functional import avg_pool2d, smooth_l1_loss

from torchdemix._weights.photo import PhotoNetwork
from torchdemix._weights.stars import StarNetwork, unstretch
from torchdemix._weights.unet import FORMAT, UNet
from torchdemix.training._batches import Batch
from torchdemix.training._optimizers import Muon, ramp, with_schedule

WEIGHT_DECAY = 0.03
END_RATE = 0.2  # of the first and last layer, which Adam trains, relative to the others
SMALL_ERROR = 0.1  # in the stretched picture, half a noise deviation; squared below, linear above
APERTURE = 8  # pixels over which the stars' flux is compared


def _photo_error(network: UNet, batch: Batch) -> Tensor:
    """The squared error grows about as sigma does, so this weighs all noise levels alike."""
    error = network(batch["noisy"], batch["sigma"]) - batch["clean"]
    return (error.square().mean((1, 2, 3)) / batch["sigma"]).mean()


def _star_error(network: UNet, batch: Batch) -> Tensor:
    clean, diffuse = network(batch["picture"], batch["saturated"], batch["fwhm"])

    def flux(clean: Tensor, diffuse: Tensor) -> Tensor:
        stars = unstretch(clean, 1.0) - unstretch(diffuse, 1.0)
        return avg_pool2d(stars, APERTURE, APERTURE // 2).asinh()

    def distance(found: Tensor, truth: Tensor) -> Tensor:
        return smooth_l1_loss(found, truth, beta=SMALL_ERROR, reduction="none").mean((1, 2))

    errors = (
        distance(diffuse, batch["diffuse"])
        + distance(clean, batch["clean"]) / 2
        + distance(flux(clean, diffuse), flux(batch["clean"], batch["diffuse"])) / 8
    )
    return errors.sqrt().mean().square()  # so that a hopeless picture does not drown the others


NETWORKS: dict[str, tuple[type[UNet], Callable[[UNet, Batch], Tensor], str, str]] = {
    "photo": (PhotoNetwork, _photo_error, "noisy", "PhotoData"),
    "stars": (StarNetwork, _star_error, "diffuse", "SkyData"),
}


class NetworkModule(LightningModule):
    """Trains the network of `priors.Photo` or of `presets.stars`.

    Both take a checkpoint, or the `network.pt` that `torchdemix fit` writes, as their `weights`.

    Args:
        network: `"photo"` learns from `PhotoData`, and `"stars"` from `SkyData`.
        start: `"scratch"`, `"shipped"` to fine-tune, or a file of weights.
        learning_rate: Of Muon, falling to zero along a line. Fine-tuning wants a tenth of it.
    """

    def __init__(
        self,
        network: Literal["photo", "stars"],
        start: str = "scratch",
        learning_rate: float = 0.004,
    ) -> None:
        super().__init__()
        if network not in NETWORKS:
            raise ValueError(f"network must be one of {list(NETWORKS)}, got {network!r}")
        self.save_hyperparameters(logger=False)
        kind, self._error, self._needs, self._source = NETWORKS[network]
        if start == "scratch":
            self.network = kind.untrained()
        else:
            self.network = kind.load(None if start == "shipped" else start)
        self.learning_rate = learning_rate

    def _score(self, batch: Batch, name: str) -> Tensor:
        if self._needs not in batch:
            raise ValueError(f"the {self.network.name} network learns from {self._source}")
        score = 10 * self._error(self.network, batch).log10()
        self.log(name, score, prog_bar=True, batch_size=1, sync_dist=not self.training)
        return score

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        return self._score(batch, "train_db")

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._score(batch, "val_db")

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._score(batch, "test_db")

    def configure_optimizers(self) -> Any:
        ends = [self.network.head.weight, self.network.tail.weight]
        groups: list[dict[str, Any]] = [
            {
                "params": self.network.hidden_weights(),
                "orthogonal": True,
                "weight_decay": WEIGHT_DECAY,
            },
            {"params": ends, "lr": END_RATE * self.learning_rate},
        ]
        return with_schedule(Muon(groups, self.learning_rate), self.trainer, ramp)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT] = self.network.pack()
