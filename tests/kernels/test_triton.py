"""Each Triton kernel gives its reference's answer: on a card, or else in Triton's interpreter."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from catalogue import noise
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize, pad
from torch.testing import assert_close

from torchdemix import bases, operators
from torchdemix._core.tensors import map_tensors
from torchdemix._kernels import operation, ops
from torchdemix._kernels.reference.pursuit import count_slots
from torchdemix.solvers._sparse.active_set import Program

triton = pytest.importorskip("triton")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")]


def walsh(x, flipped):
    basis = bases.Noiselet(x.shape[1])
    return ops.walsh, x, basis.walsh.block.like(x), basis.flips.to(x) if flipped else None


def haar(x, synthesis):
    basis = bases.Haar(x.shape[1])
    return ops.haar, x, basis.block.like(x), basis.top.like(x), synthesis


def wavelet(x, name, synthesis):
    basis = bases.Wavelet(x.shape[1:], name)
    return ops.wavelet, x, basis.bank.band.like(x), basis.bank.taps, basis.levels, synthesis


def bins(x, n, write):
    operator = operators.SubsampledFourier(n, x.shape[1] if write else 600)
    tables = operator.bins.exact, operator.weights.like(x)
    return (ops.write_bins, x, *tables, 2 * n) if write else (ops.read_bins, x, *tables)


def greedy(y, atoms, limits, tol):
    """The second half of the atoms is another component, whose weights are positive."""
    columns, owners = normalize(noise(y.shape[1], atoms, seed=1), dim=0).to(y), torch.arange(atoms)
    y[0], y[1], owners = 0, 3 * columns[:, 5], (owners >= atoms // 2) * (len(limits) - 1)
    rules = torch.where(owners > 0, 0, -torch.inf).to(y), owners, torch.tensor(limits)
    scales = 1 + noise(atoms).abs().to(y)
    return ops.greedy, y, columns, columns.T @ columns, scales, *rules, sum(limits), tol


def active_set(b, systems, groups):
    count, atoms = b.shape[1], noise(systems, 30 + b.shape[1], b.shape[1], seed=1).to(b)
    program = Program.of(
        atoms.mT @ atoms, (torch.arange(count) % 3 == torch.arange(groups)[:, None]).to(b)
    )
    free = pad((b.flip(0) > 0) | (torch.arange(count) < 3), (0, groups), value=True)
    return ops.active_set, pad(b, (0, groups), value=1), free, program.system, count


def pursue(noise_rows, atom_count, limits, weighted, significance):
    """The second component is non-negative. The first sample is zero, and the second exact."""
    (batch, m), index = noise_rows.shape, torch.arange(atom_count)
    atoms = pad(normalize(noise(atom_count, m, seed=1), dim=1), (0, -m % 64)).float()
    owners = (index >= atom_count // 2) * (len(limits) - 1)
    codes = torch.zeros(batch, atom_count)
    for owner, limit in enumerate(limits):  # neighbours, which must not crowd each other out
        first = owner * atom_count // 2 + 3
        codes[:, first : first + limit - 1] = 1 + noise(batch, limit - 1).abs().float()
    y = (codes @ atoms)[:, :m] + 0.02 * noise_rows.float() * (torch.arange(batch) > 1)[:, None]
    scales = (noise(batch, m, seed=2) + 1.5).relu().float() if weighted else None
    y = (y if scales is None else y * scales) * (torch.arange(batch) > 0)[:, None]
    support = torch.full((batch, slots := count_slots(sum(limits))), -1)
    rules = owners, torch.tensor(limits), owners > 0
    tables = atoms, atoms.half(), *rules
    return ops.pursue, y, scales, support, *tables, slots, 8, 0.0, significance


def hard_step(x, sizes, k):
    points, gradients = (list(each.split(sizes, 1)) for each in (x, x.flip(0).roll(1, 1)))
    return ops.hard_threshold_step, x[:, 0].abs(), points, gradients, k


def soft_step(x):
    step_size, threshold = x.flatten(1)[:, :2].abs().unbind(1)
    return ops.soft_threshold_step, step_size, threshold, x, x.roll(1, 1), x.roll(2, 1)


def compare(x):
    return ops.compare_outputs, *(x.roll(shift, 1) / 30 for shift in range(6))


def update_status(x, tol):
    gap, score, limit = x.abs().T
    gap[::7], score[::11], index = torch.inf, torch.nan, torch.arange(len(x))
    return ops.update_status, gap, score, limit, index % 3, index, tol


def select_rows(x):
    others = [-x, x[:, 0], x[:, 1], x[:, :6].unflatten(1, (2, 3)), x[:, 6:12].unflatten(1, (2, 3))]
    return ops._select_rows, x, torch.arange(len(x)) % 2 == 0, others


def top_k(x, op, k):
    return op, x, k


BOTH = False, True
WAVELETS = ("db4", (400,)), ("haar", (8, 32)), ("db4", (16, 48)), ("db3", (12, 12))
SHORT = (1, 1), (7, 100), (9, 8192)  # k of n
CALLS = {  # from the shape of the first argument, and the other arguments
    **{f"walsh {n} {f}": (walsh, (3, n), f) for n in (2, 64, 4096, 2**14) for f in BOTH},
    "walsh in three passes": (walsh, (1, 2**21), True),
    **{f"haar {n} {s}": (haar, (3, n), s) for n in (2, 64, 4096, 2**14) for s in BOTH},
    **{f"{w} {shape} {s}": (wavelet, (3, *shape), w, s) for w, shape in WAVELETS for s in BOTH},
    "read bins": (bins, (3, 2050), 1025, False),
    "write bins": (bins, (3, 600), 1025, True),
    **{f"keep {k} of {n}": (top_k, (3, n), ops._keep_largest, k) for k, n in SHORT},
    **{f"{k} of {n}": (top_k, (2, n), ops._largest, k) for k, n in (*SHORT, (2048, 41000))},
    "greedy": (greedy, (6, 30), 70, [5], 1e-5),
    "greedy to a tolerance": (greedy, (6, 30), 70, [20], 0.5),
    "greedy by components": (greedy, (6, 300), 130, [3, 2], 1e-5),
    "greedy with an idle component": (greedy, (6, 30), 70, [0, 2], 1e-5),
    **{f"eigh {n}": (lambda x: (ops.eigh, x), (2, n, n)) for n in (1, 5, 12)},
    "eigh of rank 2": (lambda x: (ops.eigh, x @ x.mT), (2, 7, 2)),
    "pursuit": (pursue, (4, 100), 300, [6], False, 0.2),
    "pursuit by components, weighted": (pursue, (4, 200), 1500, [7, 5], True, 0.1),
    "hard step": (hard_step, (3, 100), [100], 7),
    "hard step, two components": (hard_step, (3, 8000), [3000, 5000], 20),
    "soft step": (soft_step, (3, 7, 9)),
    "soft step in tiles": (soft_step, (2, 5000)),
    "compare": (compare, (3, 5000)),
    "status": (update_status, (1100, 3), 0.3),
    "status at fixed depth": (update_status, (9, 3), -1.0),
    "select": (select_rows, (5, 1500)),
    "non-negative": (active_set, (4, 9), 1, 0),
    "two simplices, a system each": (active_set, (4, 11), 4, 2),
}


def called(name, dtype, device=DEVICE):
    make, shape, *rest = CALLS[name]
    op, *args = make(noise(*shape[::-1]).permute(*reversed(range(len(shape)))).to(dtype), *rest)
    return op, map_tensors(lambda x: x.to(device), args)


def densify(fit, atom_count):
    support, values, variances, output = fit[:4]
    zeros = values.new_zeros(len(values), atom_count)
    return output, *(zeros.scatter_add(1, support.relu(), x) for x in (values, variances))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CALLS)
def test_a_kernel_gives_its_references_answer(name, dtype):
    op, args = called(name, dtype)
    assert op.takes["triton"](*args)
    found, expected = op.twin("triton")(*args), op.reference(*args)
    if op is ops._largest:
        found, expected = found.sort().values, expected.sort().values
    if op is ops.eigh:  # its vectors are not unique
        found, expected = ((w, (v * w[:, None]) @ v.mT, v.mT @ v) for w, v in (found, expected))
    close = 3e-5 if dtype == torch.float32 else 1e-11
    if op is ops.pursue:  # its slots are in no order, and it is always in single precision
        found, expected, close = *(densify(fit, len(args[3])) for fit in (found, expected)), 1e-4
    assert_close(found, expected, atol=close, rtol=close)


def test_every_kernel_is_tried():
    every = {x for x in vars(ops).values() if isinstance(x, operation.Operation)}
    assert {called(name, torch.float32)[0] for name in CALLS} == every - {ops.climb}


@given(st.lists(st.sampled_from([0.0, -0.0, 1.0, -1.0, 1e-42, torch.inf]), min_size=1), st.data())
def test_exactly_k_are_chosen_among_ties(values, data):
    x, k = torch.tensor([values], device=DEVICE), data.draw(st.integers(1, len(values)))
    places = ops._largest.twin("triton")(x, k)
    assert len(places.unique()) == k
    assert_close(x.gather(1, places).abs().sort(descending=True).values, x.abs().topk(k).values)
    assert torch.equal(ops._keep_largest.twin("triton")(x, k), ops.top_k.keep(x, places))


@pytest.mark.parametrize("name", ["greedy", "non-negative", "7 of 100", "keep 7 of 100"])
def test_a_sample_of_nan_harms_no_other(name):
    op, (x, *rest) = called(name, torch.float64)
    expected = op.judged(op.twin("triton")(x, *rest), x, *rest)
    x[0] = torch.nan
    assert_close(op.judged(op.twin("triton")(x, *rest), x, *rest)[1:], expected[1:])


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(operation, "_failed", set())
    for op in vars(ops).values():
        if isinstance(op, operation.Operation):
            monkeypatch.setattr(op, "tried", set())


@pytest.mark.filterwarnings("error:the Triton")
@pytest.mark.parametrize("name", {CALLS[n][0]: n for n in CALLS if "passes" not in n}.values())
def test_a_sound_kernel_passes_its_first_use(name, untried):
    op, args = called(name, torch.float32)
    op.by_triton(*args)
    assert len(op.tried) == 1
    assert not operation._failed


@pytest.mark.parametrize("kernel", [lambda x, *_: x.flip(1), lambda *_: 1 / 0])
def test_a_faulty_kernel_gives_way_even_if_it_is_first_given_zeros(kernel, untried, monkeypatch):
    op, (x, *rest) = called("walsh 64 True", torch.float32)
    monkeypatch.setattr(op, "twin", lambda backend: kernel, raising=False)
    with pytest.warns(RuntimeWarning, match="kernel 'walsh' failed"):
        assert not op.by_triton(0 * x, *rest).any()
    assert operation._failed == {"walsh"}
    assert DEVICE == "cpu" or op.backend_for(x, *rest) is None


def compile_all(capability):
    """Each launch builds its kernel, as it would on such a card, and runs nothing."""
    from triton.backends.compiler import GPUTarget

    target, built, run = GPUTarget("cuda", capability, 32), {}, triton.JITFunction.run
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            get_current_target=lambda: target,
        )
    )

    def build(kernel, *args, **options):
        built[name, dtype] = run(kernel, *args, **{**options, "warmup": True})

    triton.JITFunction.run = build
    for name in COMPILED:
        for dtype in (torch.float32, torch.float64)[: 1 + (capability == 90)]:
            op, args = called(name, dtype, "cpu")
            op.twin("triton")(*args)
            assert built[name, dtype].asm["cubin"]
    return built


COMPILED = [
    *("walsh 16384 True", "haar 16384 False", "haar 64 True", "write bins", "read bins"),
    *("db4 (400,) False", "db3 (12, 12) False", "db3 (12, 12) True"),
    *(
        "keep 7 of 100",
        "7 of 100",
        "greedy by components",
        "non-negative",
        "eigh 12",
        "pursuit by components, weighted",
        "hard step, two components",
        "soft step",
        "compare",
        "status",
        "select",
    ),
]


@pytest.mark.parametrize("capability", [80, 90])
def test_the_kernels_compile(capability):
    command = [
        sys.executable,
        "-c",
        f"from kernels import test_triton; test_triton.compile_all({capability})",
    ]
    environment = {**os.environ, "TRITON_INTERPRET": "0"}
    assert subprocess.run(command, cwd=Path(__file__).parents[1], env=environment).returncode == 0
