"""Unmixing with a library, of whose many similar spectra a scene holds few."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from torchdemix import priors
from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import precise
from torchdemix._core.tensors import median, norm

FEW = 10  # materials, up to which all are taken to be present
POOLED = 4  # pixels along each side of the squares whose means are less noisy
SQUARES = 20_000  # that are enough
ROUNDS, LAST_ROUNDS = 300, 200
OUTLIER = 12.0  # times the median magnitude, which is 8 standard deviations of Gaussian noise
EXPLAINED = 0.4  # of a spectrum's excess residual, so that two rare materials may share it
NOISE_LIMIT = 6.0  # deviations: a denoiser that removes more has removed a one-pixel feature
BLOCK = 2**22  # values that a CPU works on at once
LINES = 64  # of a cube that are read at once


def is_library(atoms: Tensor, some: Tensor) -> bool:
    """A few spectra may well be unrelated, and share no materials."""
    return len(atoms) > FEW and len(some) > 4 * len(atoms)


def relevant(x: Tensor, live: Tensor, atoms: Tensor, some: Tensor) -> Tensor:
    """The atoms that are left when each has one variance for the whole scene, and those maximise
    the evidence: Wipf and Rao, "An empirical Bayesian strategy for solving the simultaneous sparse
    approximation problem".
    """
    y = _pooled(x, live).to(some.device) if x.ndim == 3 and min(x.shape[:2]) >= 8 * POOLED else some
    y = y[y.isfinite().all(1)]
    kept = torch.arange(len(atoms), device=atoms.device)
    if len(y) < FEW:
        return kept
    y, atoms, kept = precise(y), precise(atoms), precise(kept).long()
    gram, correlations, power = atoms @ atoms.T, atoms @ y.T, y.square().sum() / len(y)
    moments, least = correlations @ correlations.T / len(y), 1e-10 * power / y.shape[1]
    variances, noise = power / gram.diagonal().clamp(min=least) / len(atoms), 1e7 * least
    for index in range(ROUNDS + LAST_ROUNDS):
        inverse = torch.linalg.inv(gram + (noise / variances).diag())
        weighted = inverse @ moments
        second = weighted @ inverse
        used = (1 - noise * inverse.diagonal() / variances).clamp(min=1e-12)
        misfit = power - 2 * weighted.trace() + (second * gram).sum()
        noise = (misfit / (y.shape[1] - used.sum()).clamp(min=1)).maximum(least)
        alive = (used > 1e-4) & (second.diagonal() > 0)
        if index >= ROUNDS:  # one at a time, as twins share what either would have alone
            if used.min() >= 0.5 or len(used) == 1:
                break
            alive[used.argmin()] = False
        alive = alive.nonzero()[:, 0]
        variances, kept, used = (second.diagonal() / used)[alive], kept[alive], used[alive]
        gram, moments = gram[alive][:, alive], moments[alive][:, alive]
    return kept.to(some.device)


def add_rare_materials(
    rows: Tensor, live: Tensor, atoms: Tensor, kept: Tensor, some: Tensor
) -> Tensor:
    """Return `kept` with the atoms that a few spectra need, though the scene as a whole does not.

    Such a spectrum lies far outside the span of the kept atoms along another atom, by the standard
    of `some` typical spectra, and that atom explains much of what it has beyond their residual.
    """

    def score(y: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals' squared norms, and their extent along each other atom."""
        frame = frame_of(atoms[kept])
        outside = atoms - atoms @ frame @ frame.T
        is_new = norm(outside) > torch.finfo(atoms.dtype).eps ** 0.5 * norm(atoms)
        residual = y - y @ frame @ frame.T
        return norm(residual) ** 2, residual @ (normalize(outside) * is_new[:, None]).T

    some = some[some.isfinite().all(1)]
    if len(some) < FEW:
        return kept
    rounding = 100 * torch.finfo(some.dtype).eps * norm(some).median()
    typical_squares, typical = score(some, kept)
    for block in rows.split(chunk_size(BLOCK, max(rows.shape[1], len(atoms)), atoms)):
        y = block[:, live].to(atoms.device)
        while len(y) and len(kept) < min(atoms.shape):
            squares, extents = score(y, kept)
            limit = OUTLIER * median(typical.abs(), 0) + rounding
            excess = (squares - typical_squares.median())[:, None]
            extents = extents.where((extents > limit) & (extents**2 > EXPLAINED * excess), 0)
            y = y[extents.any(1)]
            if len(y):
                kept = torch.cat([kept, extents.amax(0).argmax()[None]]).sort().values
                typical_squares, typical = score(some, kept)
    return kept


def _pooled(cube: Tensor, live: Tensor) -> Tensor:
    stride = POOLED * (1 + cube.shape[0] * cube.shape[1] // POOLED**2 // SQUARES)
    strips = (cube[top : top + POOLED, :, live] for top in range(0, len(cube) - POOLED + 1, stride))
    return torch.cat([avg_pool2d(strip.permute(2, 0, 1), POOLED).flatten(1).T for strip in strips])


def frame_of(atoms: Tensor) -> Tensor:
    return torch.linalg.qr(atoms.T.cpu()).Q.to(atoms.device)


def denoised(cube: Tensor, live: Tensor, atoms: Tensor) -> Tensor | None:
    """Each pixel in an orthonormal frame of the atoms, where the noise is white and the rest are
    pictures. Similar atoms magnify that noise, so it is taken out first. None if it is no cube.
    """
    if cube.ndim != 3 or min(cube.shape[:2]) < 8 or 2 * len(atoms) > atoms.shape[1]:
        return None
    frame, blocks, outside = frame_of(atoms), [], []
    for lines in cube.split(LINES):
        y = lines[..., live].to(atoms.device)
        blocks.append(y @ frame)
        outside.append((y - blocks[-1] @ frame.T).square().sum(2).flatten())
    z = torch.cat(blocks)
    sigma = (torch.cat(outside).nanmedian() / (atoms.shape[1] - len(atoms))).sqrt()
    mean = z.flatten(0, 1).nanmean(0)
    rows = (z - mean).nan_to_num(0).flatten(0, 1)
    turn = torch.linalg.eigh((rows.T @ rows).cpu()).eigenvectors.to(rows.device)
    planes = (rows @ turn).T.reshape(-1, *z.shape[:2])
    clean = priors.Photo(z.shape[:2]).to(z.device).denoise(planes, sigma.nan_to_num(0))
    planes = clean.where((planes - clean).abs() < NOISE_LIMIT * sigma, planes)
    return planes.flatten(1).T @ turn.T + mean
