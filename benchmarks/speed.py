"""Time to a given error, beside other solvers: python benchmarks/speed.py [--snr 40]

Without noise that is a relative error of 1e-4. In noise it is twice the error of least squares on
the true support. Each cell is the median of `--runs` runs, with the least and the greatest.
"""

import argparse
import contextlib
import logging
import subprocess
import sys
import warnings
import zlib

import numpy as np
import peers
import torch
from common import header, row, seconds, wavelets_and_noiselets

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

WORKLOADS = {  # n, k, m, signals solved together, separate batches
    "small": (4096, 10, 500, 1, 10),
    "medium": (2**16, 50, 2500, 1, 5),
    "large": (2**20, 400, 20_000, 1, 2),
    "batch": (4096, 10, 500, 256, 1),
}


class Done(Exception):
    pass


def target_of(name, snr):
    _, k, m, *_ = WORKLOADS[name]
    return 1e-4 if snr is None else 2 * (2 * k / m) ** 0.5 * 10 ** (-snr / 20)


def in_noise(measure, snr):
    """What is left of `measure` after the link, the noise and the link's inverse."""

    def noisy(x):
        u, link = measure(x), links.LinearPlusSine()
        y = link(torch.as_tensor(u))
        noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(zlib.crc32(x))).to(y)
        undone = link.inverse(y + noise * y.square().mean().sqrt() * 10 ** (-snr / 20))
        return undone if torch.is_tensor(u) else undone.numpy()

    return measure if snr is None else noisy


def iterations_needed(peer, setting, u, x, target):
    """How many iterations reach the target, or None."""
    errors = []

    def watch(estimate):
        errors.append(np.linalg.norm(estimate() - x) / np.linalg.norm(x))
        if not target < errors[-1] < 1e3:
            raise Done

    with contextlib.suppress(Done):
        peer.solve(setting, u, peer.cap, watch)
    return len(errors) if errors and errors[-1] <= target else None


def prepared_peer(peer, measure, tuning, signals, batch, target):
    """Calls that each solve signals which the peer can solve, at its best setting on `tuning`."""
    counter = peers.NumpyDHT(peer.model) if isinstance(peer, peers.JaxDHT) else peer

    def cost(setting, x):
        count = iterations_needed(counter, setting, measure(x), x, target)
        if count and isinstance(peer, peers.Spgl1 | peers.PylopsOmp):
            return seconds(lambda: peer.solve(setting, measure(x), count, lambda _: None), 0)
        return count or np.inf  # all settings cost the same per iteration

    best = min(peer.settings, key=lambda setting: sum(cost(setting, x) for x in tuning))
    jobs = [
        (measure(x), iterations_needed(counter, best, measure(x), x, target), x) for x in signals
    ]
    jobs = [job for job in jobs if job[1]]
    solved, per_call = f"{len(jobs)} of {len(signals)}", 1
    if isinstance(peer, peers.JaxDHT):
        u, count, x = jobs[0]
        assert np.linalg.norm(peer.solve(best, u, count, None) - x) < 2 * target * np.linalg.norm(x)
        if batch > 1:
            us, counts, _ = zip(*jobs, strict=True)
            jobs, per_call = [(np.stack(us), max(counts), None)], len(jobs)
    calls = [lambda u=u, n=n: peer.solve(best, u, n, lambda _: None) for u, n, _ in jobs]
    return calls, batch / per_call, solved


def our_calls(name, device, snr):
    n, k, m, batch, repeats = WORKLOADS[name]
    problem = wavelets_and_noiselets(n, k, m).to(device)
    draws = [
        problem.sample(batch, seed=seed, values="signs", rms=1.5, snr=snr)
        for seed in range(repeats)
    ]
    target = target_of(name, snr)
    options = {"tol": target / 2} if snr is None else {}
    calls = [lambda d=d: tdx.demix(problem, d.y, **options) for d in draws]
    signals = torch.cat([d.signal for d in draws])
    errors = tdx.metrics.nmse(torch.cat([call().signal for call in calls]), signals, 1).sqrt()
    return problem, signals, (calls, 1, f"{int((errors <= target).sum())} of {len(errors)}")


def training_step(device, **options):
    """A forward and a backward pass of the network in configs/nonlinear_demixing.yaml."""
    parts = {b.__name__: priors.Sparse(b(1024), 10) for b in (bases.Haar, bases.Noiselet)}
    problem = tdx.Problem(parts, operators.SubsampledFourier(1024, 512), links.Tanh()).to(device)
    net = tdx.DST(problem, iterations=8, learnable=True, **options).to(device)
    batch = problem.sample(64, seed=0, rms=1.5)

    def step():
        found = net(batch.y).components
        sum(tdx.metrics.nmse(found[name], x) for name, x in batch.components.items()).backward()

    step()
    return [step] * 3, 1, ""


def timed(calls, factor, _):
    return factor * np.mean([seconds(call, 1 if len(calls) < 20 else 0) for call in calls])


def contestants(name, args):
    if name == "training":
        return {
            "demix": training_step(args.device),
            "demix, compiled": training_step(args.device, compile=True),
        }
    n, k, m, batch, _ = WORKLOADS[name]
    problem, signals, eager = our_calls(name, args.device, args.snr)
    entries = {"demix": eager}
    tuning = problem.sample(1 if n > 2**16 else 3, seed=100, values="signs", rms=1.5).signal
    tuning, signals = tuning.cpu().numpy(), signals.cpu().numpy()
    model, target = peers.Model(n, k, m, seed=0), target_of(name, args.snr)
    sensor = in_noise(model.measure, args.snr)
    for peer in (peers.JaxDHT(model), peers.NumpyDHT(model)):
        entries[peer.name] = prepared_peer(peer, sensor, tuning, signals, batch, target)
    if name == "medium" and not args.numpy_only:
        for kind in (peers.Spgl1, peers.PylopsFista, peers.PylopsOmp):
            entries[kind.name] = prepared_peer(kind(model), sensor, tuning[:1], signals, 1, target)

        def measure(x):
            return problem.operator(torch.as_tensor(x, device=args.device))

        entries["deepinv"] = prepared_peer(
            peers.Deepinv(problem), in_noise(measure, args.snr), tuning[:1], signals, 1, target
        )
    return entries


def serve(name, device, snr):
    """Time whichever torchdemix is imported, once for each line read."""
    entry = training_step(device) if name == "training" else our_calls(name, device, snr)[2]
    print(entry[2], flush=True)
    for _ in sys.stdin:
        print(timed(*entry), flush=True)


@contextlib.contextmanager
def other_checkout(path, name, device, snr):
    """How many signals another version of this library solves, and a function that times it."""
    code = f"import sys; sys.path[:0] = {[path, sys.path[0]]!r}; import speed; "
    command = [sys.executable, "-c", code + f"speed.serve({name!r}, {device!r}, {snr})"]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as server:

        def ask():
            print(file=server.stdin, flush=True)
            return float(server.stdout.readline())

        yield server.stdout.readline().strip(), ask


def spread(values, digits):
    low, middle, high = (f"{v:,.{digits}f}" for v in np.quantile(values, [0, 0.5, 1]))
    return f"{middle} ({low} to {high})"


def run(name, args):
    timers = {
        solver: (entry[2], lambda entry=entry: timed(*entry))
        for solver, entry in contestants(name, args).items()
    }
    with contextlib.ExitStack() as stack:
        if args.against:
            timers[args.against] = stack.enter_context(
                other_checkout(args.against, name, args.device, args.snr)
            )
        # In turns, so that a drift of the machine's speed falls on all alike.
        times = np.array([[time() for _, time in timers.values()] for _ in range(args.runs)]).T
    for (solver, (solved, _)), theirs in zip(timers.items(), times, strict=True):
        row(name, solver, spread(1e3 * theirs, 1), solved, spread(theirs / times[0], 2))


if __name__ == "__main__":
    names = [*WORKLOADS, "training"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=names, help=" ".join(names))
    parser.add_argument("--device", default="cpu", help="for demix and deepinv")
    parser.add_argument("--numpy-only", action="store_true", help="only DHT in NumPy and JAX")
    parser.add_argument("--against", help="a checkout of another version of torchdemix")
    parser.add_argument("--snr", type=float, help="of y, in dB")
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # tuning tries steps that diverge
    logging.disable(logging.WARNING)
    header("workload", "solver", "ms", "reached the error", "over demix")
    for name in args.workloads:
        run(name, args)
