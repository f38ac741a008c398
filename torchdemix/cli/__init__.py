"""The `torchdemix` command."""

import contextlib
import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence

from torchdemix._core.disk import full_disk
from torchdemix.cli import _arguments

__all__ = ["main"]

INTERRUPTED = 130
OUT_OF_MEMORY = "can't allocate memory", "out of memory", "bad_alloc"  # in torch's RuntimeErrors


@contextlib.contextmanager
def _on_interrupt(handler: Callable[..., object]) -> Iterator[None]:
    """For Ctrl-C, SIGTERM and, unless `nohup` ignores it, SIGHUP, in the main thread."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if in_main else []
    if in_main and hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    previous = [signal.signal(number, handler) for number in numbers]
    try:
        yield
    finally:
        for number, old in zip(numbers, previous, strict=True):
            signal.signal(number, old)


def _report_interrupt() -> None:
    with contextlib.suppress(OSError):  # the terminal may have been closed
        print("torchdemix: interrupted", file=sys.stderr, flush=True)


def _leave_at_once(*_: object) -> None:
    """While libraries load there is nothing to clean up, and an exception could crash them."""
    _report_interrupt()
    os._exit(INTERRUPTED)


def _run(argv: list[str], interrupts: list[bool], alone: bool) -> None:
    def unwind(*_: object) -> None:
        interrupts.append(True)
        if len(interrupts) == 1:  # a second one must not cut short the removal of scratch files
            raise KeyboardInterrupt

    training = bool(argv) and argv[0] in _arguments.TRAINING
    with _on_interrupt(_leave_at_once if alone else unwind):
        args = None if training else _arguments.parser().parse_args(argv)
        import torch

        from torchdemix._core.extras import needs_extra

        with needs_extra("train" if training else "files"):
            name = "training._commands" if args is None else f"cli._{args.command}"
            module = importlib.import_module(f"torchdemix.{name}")
    with _on_interrupt(unwind):
        if args is None:
            getattr(module, argv[0])(argv[1:])
            return
        if "device" in args:
            try:
                args.device = torch.zeros(1, device=args.device).add(1).device
            except (RuntimeError, AssertionError, ImportError) as error:
                cause = str(error).splitlines()[0]
                raise ValueError(f"device {args.device!r} is not available: {cause}") from error
        with torch.no_grad():
            print(module.run(args))


@contextlib.contextmanager
def _one_report_of_a_full_disk() -> Iterator[None]:
    """TensorBoard writes on a thread, and passes its error on to the main one."""
    usual = threading.excepthook
    threading.excepthook = lambda args: None if full_disk(args.exc_value) else usual(args)
    try:
        yield
    finally:
        threading.excepthook = usual


def _cause(error: Exception) -> str | None:
    """None for an error that is no fault of the user's, and deserves its traceback."""
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError) or any(words in text for words in OUT_OF_MEMORY):
        return "out of memory; crop or split the input, or free some"
    if isinstance(error, FileExistsError) and hasattr(error, "path"):
        return f"{error.path} exists; pass --force to replace it"
    for cause in (error, error.__context__):  # torch reports a failed write as an error of its own
        if full_disk(cause) and not text.startswith("cannot write"):
            return f"cannot write: {cause}"
    if isinstance(error, ValueError | OSError | ModuleNotFoundError):
        return text or type(error).__name__
    return None


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A failure prints its cause on one line."""
    interrupts: list[bool] = []
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may be beyond its code page
    try:
        with _one_report_of_a_full_disk():
            _run(list(sys.argv[1:] if argv is None else argv), interrupts, alone=argv is None)
    except BaseException as error:
        # A library may turn the interruption into an error of its own.
        if interrupts or isinstance(error, KeyboardInterrupt):
            _report_interrupt()
            return INTERRUPTED
        if not isinstance(error, Exception) or (cause := _cause(error)) is None:
            raise
        print(f"torchdemix: {cause}", file=sys.stderr)
        return 1
    finally:
        if argv is None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # torch takes a moment to shut down
    return 0
