"""Train unrolled solvers with Lightning. It needs the `train` extra."""

from torchdemix._core.extras import needs_extra

with needs_extra("train"):
    from torchdemix.training._data import ArrayData, ImageData
    from torchdemix.training._evaluation import error_by_depth
    from torchdemix.training._module import DemixingModule
    from torchdemix.training._network_module import NetworkModule
    from torchdemix.training._photo_data import PhotoData
    from torchdemix.training._predictions import predict
    from torchdemix.training._sky_data import SkyData
    from torchdemix.training._synthetic import SyntheticData

__all__ = [
    "ArrayData",
    "DemixingModule",
    "ImageData",
    "NetworkModule",
    "PhotoData",
    "SkyData",
    "SyntheticData",
    "error_by_depth",
    "predict",
]
