"""The same model in NumPy, SciPy and PyWavelets, and other libraries' solvers on it.

A peer is a list of settings and a function `solve(setting, y, iterations, watch)`. It is tuned
on one signal, then told how many iterations each other signal needs, so it pays nothing for
stopping. The linear peers get the inverted link for free.
"""

import itertools

import numpy as np
import pywt
import scipy.fft
import scipy.linalg
import torch


def butterflies(x):
    """The orthonormal Walsh-Hadamard transform, in the form that vectorises best in NumPy."""
    half = len(x) // 2
    x, scratch = x.copy(), np.empty_like(x)
    for _ in range(half.bit_length()):
        np.add(x[0::2], x[1::2], out=scratch[:half])
        np.subtract(x[0::2], x[1::2], out=scratch[half:])
        x, scratch = scratch, x
    return x / np.sqrt(len(x), dtype=x.dtype)


class Model:
    """Haar wavelets plus noiselets, measured by m rows of a real FFT after random signs."""

    dtype, walsh = np.float32, staticmethod(butterflies)

    def __init__(self, n, k, m, seed):
        rng = np.random.default_rng(seed)
        self.n, self.k, self.m = n, k, m
        self.signs = rng.choice(self.dtype([-1, 1]), n)
        self.rows = np.sort(2 + rng.choice(n - 2, m, replace=False))
        self.flips = 1 - (np.bitwise_count(np.arange(n)) & 2).astype(self.dtype)
        self.cuts = [2**level for level in range(n.bit_length() - 1)]

    def synthesise(self, t):
        wavelets = pywt.waverec(np.split(t[: self.n], self.cuts), "haar", "periodization")
        return wavelets + self.flips * self.walsh(self.flips * t[self.n :])

    def measure(self, x):
        return (
            2**0.5
            * scipy.fft.rfft(self.signs * x, norm="ortho").view(np.result_type(x, self.dtype))[
                self.rows
            ]
        )

    def forward(self, t):
        return self.measure(self.synthesise(t))

    def adjoint(self, y):
        spectrum = np.zeros(self.n + 2, y.dtype)
        spectrum[self.rows] = y / 2**0.5
        x = self.signs * scipy.fft.irfft(spectrum.view(np.result_type(y, 1j)), norm="ortho")
        noiselets = self.flips * self.walsh(self.flips * x)
        return np.concatenate([*pywt.wavedec(x, "haar", "periodization"), noiselets])

    def as_pylops(self):
        import pylops

        return pylops.FunctionOperator(
            self.forward, self.adjoint, self.m, 2 * self.n, dtype="float32"
        )


def link(u):
    return 2 * u + np.sin(u)


class NumpyDHT:
    name, cap = "DHT in NumPy", 60

    def __init__(self, model):
        self.model = model
        self.settings = [f * model.n / model.m / 2 for f in (0.6, 0.7, 0.8, 0.9, 1.0)]

    def solve(self, step, u, iterations, watch):
        model, y = self.model, link(u)
        t, x, keep = np.zeros(2 * model.n, model.dtype), None, 2 * model.k
        for _ in range(iterations):
            t -= step * model.adjoint(-y if x is None else link(model.measure(x)) - y)
            kept = np.argpartition(np.abs(t), -keep)[-keep:]
            t, values = np.zeros_like(t), t[kept]
            t[kept] = values
            x = model.synthesise(t)
            watch(lambda x=x: x)
        return x


class Spgl1:
    name, cap, settings = "SPGL1", 1000, (1e-4, 1e-5)

    def __init__(self, model):
        self.model = model

    def solve(self, tolerance, u, iterations, watch):
        import spgl1

        size = np.linalg.norm(u)
        options = {
            "bp_tol": tolerance / 2,
            "opt_tol": tolerance / 10,
            "ls_tol": 1e-9,
            "iter_lim": self.cap,
        }
        x = size * self.model.synthesise(
            spgl1.spg_bp(self.model.as_pylops(), u / size, **options)[0]
        )
        watch(lambda: x)  # it has no callback, so it stops by its own tolerance
        return x


def falling(top, rate, iterations):
    return top * rate ** np.arange(1, iterations + 1)


class PylopsFista:
    name, cap = "PyLops FISTA", 300

    def __init__(self, model):
        self.model = model
        steps = (0.5, 0.15 * model.n / model.m, 0.3 * model.n / model.m)
        self.settings = list(itertools.product(steps, (0.8, 0.9, 0.95)))

    def solve(self, setting, u, iterations, watch):
        from pylops.optimization.sparsity import fista

        model, (step, rate) = self.model, setting
        decay = falling(np.abs(model.adjoint(u)).max(), rate, iterations).astype(np.float32)
        t = fista(
            model.as_pylops(),
            u,
            niter=iterations,
            eps=2.0,
            alpha=step,
            decay=decay,
            tol=0,
            callback=lambda t: watch(lambda: model.synthesise(t)),
        )[0]
        return model.synthesise(t)


class PylopsOmp:
    name, cap, settings = "PyLops OMP", 150, (4, 8, 20)

    def __init__(self, model):
        self.model = model

    def solve(self, inner, u, iterations, watch):
        from pylops.optimization.sparsity import omp

        model = self.model

        def show(values, support):
            t = np.zeros(2 * model.n, np.float32)
            t[support] = values
            return model.synthesise(t)

        t = omp(
            model.as_pylops(),
            u,
            niter_outer=iterations,
            niter_inner=inner,
            sigma=0,
            callback=lambda values, support: watch(lambda: show(values, support)),
        )[0]
        return model.synthesise(t)


class Deepinv:
    """deepinv has no fast noiselets or Haar vectors, so it runs on this library's transforms."""

    name, cap = "deepinv", 300

    def __init__(self, problem):
        import deepinv

        self.problem, n = problem, problem.shape[0]
        self.bases = [prior.basis for prior in problem.components.values()]
        self.physics = deepinv.physics.LinearPhysics(
            A=lambda t, **_: problem.operator(self.synthesise(t)),
            A_adjoint=lambda y, **_: self.analyse(problem.operator.adjoint(y)),
        )
        steps = [f * n / problem.operator.m for f in (0.15, 0.3, 0.6, 1.0)]
        self.settings = list(itertools.product(("PGD", "FISTA"), steps, (0.6, 0.75, 0.85, 0.93)))

    def synthesise(self, t):
        return sum(basis(part) for basis, part in zip(self.bases, t.chunk(2, -1), strict=True))

    def analyse(self, x):
        return torch.cat([basis.adjoint(x) for basis in self.bases], -1)

    def solve(self, setting, u, iterations, watch):
        from deepinv import optim

        (algorithm, step, rate), outer = setting, self

        class Watched(optim.L1Prior):
            def prox(self, *args, **kwargs):
                t = super().prox(*args, **kwargs)
                watch(lambda: outer.synthesise(t)[0].cpu().numpy())
                return t

        gradient = self.physics.A_adjoint(u[None])
        solver = getattr(optim, algorithm)(
            data_fidelity=optim.L2(),
            prior=Watched(),
            stepsize=step,
            max_iter=iterations,
            lambda_reg=falling(float(gradient.abs().max()), rate, iterations).tolist(),
        )
        start = torch.zeros_like(gradient)
        return self.synthesise(solver(u[None], self.physics, init=(start, start)))[0].cpu().numpy()


class JaxDHT:
    """The whole solve as one XLA program. A batch is mapped, and runs as long as its slowest."""

    name, cap = "DHT in JAX", 60

    def __init__(self, model):
        import jax
        import jax.numpy as jnp

        self.model, self.settings = model, NumpyDHT(model).settings
        n, blocks = model.n, scipy.linalg.hadamard(16).astype(np.float32) / 4

        def walsh(x):
            for _ in range(n.bit_length() // 4):
                x = (x.reshape(16, -1).T @ blocks).ravel()
            return x

        def synthesise(t):
            x = t[:1]
            while len(x) < n:
                detail = t[len(x) : 2 * len(x)]
                x = jnp.stack([x + detail, x - detail], 1).ravel() * 0.5**0.5
            return x + model.flips * walsh(model.flips * t[n:])

        def analyse(x):
            parts = [model.flips * walsh(model.flips * x)]
            while len(x) > 1:
                parts.append((x[0::2] - x[1::2]) * 0.5**0.5)
                x = (x[0::2] + x[1::2]) * 0.5**0.5
            return jnp.concatenate([x, *parts[::-1]])

        def measure(x):
            bins = jnp.fft.rfft(model.signs * x, norm="ortho")[model.rows // 2]
            return 2**0.5 * jnp.where(model.rows % 2, bins.imag, bins.real)

        def adjoint(y):
            spectrum = jnp.zeros(n + 2).at[model.rows].set(y / 2**0.5)
            return model.signs * jnp.fft.irfft(spectrum[0::2] + 1j * spectrum[1::2], norm="ortho")

        def solve(step, u, iterations):
            def iteration(_, carried):
                t, x = carried
                now = measure(x)
                t = t - step * analyse(adjoint(2 * now + jnp.sin(now) - 2 * u - jnp.sin(u)))
                kept = jax.lax.top_k(jnp.abs(t), 2 * model.k)[1]
                t = jnp.zeros_like(t).at[kept].set(t[kept])
                return t, synthesise(t)

            return jax.lax.fori_loop(0, iterations, iteration, (jnp.zeros(2 * n), jnp.zeros(n)))[1]

        self._one, self._many = jax.jit(solve), jax.jit(jax.vmap(solve, (None, 0, None)))

    def solve(self, step, u, iterations, watch):
        return (self._one if u.ndim == 1 else self._many)(step, u, iterations).block_until_ready()
