"""Block sizes and options for launches."""

import torch
import triton

# A multiply fused into a reduction rounds differently in each thread. Threads that then branch on the sum
# could part ways before a barrier.
OPTIONS: dict[str, int] = {"enable_fp_fusion": False}
if torch.version.hip is None:
    # Left alone, NVIDIA's assembler spills registers to fit more programs than a launch of ours has.
    OPTIONS["maxnreg"] = 255

_WARP = 32
_ENTRIES_PER_THREAD = 4
_ROW_BYTES_PER_THREAD = 16
_MOST_ROW_WARPS = 8
_TILE_ROWS, _MOST_ROWS = 4, 8  # where a row fills its warps, and where it is shorter


def tile(length: int, most: int = 1024) -> tuple[int, int]:
    """The block size and number of warps for `length` entries. A longer vector takes several blocks."""
    block = min(max(_WARP, triton.next_power_of_2(length)), most)
    return block, min(8, max(1, block // (_WARP * _ENTRIES_PER_THREAD)))


def row_tiles(n: int, itemsize: int) -> dict[str, int]:
    """The launch of a kernel that keeps a block of samples in registers, and reads rows of `n` in tiles."""
    per_warp = _WARP * _ROW_BYTES_PER_THREAD // itemsize
    block = tile(n, 2 * _MOST_ROW_WARPS * per_warp)[0]  # once the warps are used up, each takes twice as many
    warps = min(max(1, block // per_warp), _MOST_ROW_WARPS)
    rows = min(_MOST_ROWS, _TILE_ROWS * per_warp * warps // block)
    return {"BLOCK": block, "ROWS": rows, "LONG": n > block, "num_warps": warps}
