import triton
import triton.language as tl

TILE = 2**12  # entries for one program


def warps_for(entries: int) -> int:
    """Up to 32 entries for each thread. More warps than that needs spend their time in barriers."""
    return max(1, min(8, entries // 1024))


@triton.jit
def program():
    """As a 64-bit number, since a batch may hold more than 2^31 entries."""
    return tl.program_id(0).to(tl.int64)


@triton.jit
def pick(values, chosen):
    """The one of `values` where `chosen` holds. Registers cannot be indexed."""
    return tl.sum(tl.where(chosen, values, 0), 0)
