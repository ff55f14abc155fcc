"""Rounding sizes up to a few "round" values, so that similar requests share one compiled program.

JAX compiles a program for each combination of shapes. So when a public function is called outside `jit`, it pads its
arrays to the round sizes given here, and cuts the padding off the result.

Except where a comment gives a reason, the steps between round sizes are choices: coarser ones compile fewer programs,
and waste more work on padding.
"""


def round_up(value: int, digits: int) -> int:
    """Return the smallest number from `value` on that has at most `digits` significant binary digits.

    One digit gives the powers of two. Two digits give 1, 2, 3, 4, 6, 8, 12, ..., and each further digit halves the
    steps.
    """
    step = 2 ** max(0, (value - 1).bit_length() - digits)
    return -(-value // step) * step


def round_items(num_items: int) -> int:
    """Return the round number of items in a kernel: 8, 12, 16, 24, ..., 1,024, and then 1,152, 1,280, ...

    The steps are finer for large kernels, where padding costs more. Code that chooses a sampling algorithm by the
    number of items goes by this round number, which padding does not change. A padded kernel then gives the same draws
    as the kernel itself.
    """
    return round_up(max(num_items, 8), 2 if num_items <= 1024 else 4)


def round_width(width: int) -> int:
    """Return the round number of slots in an array that holds a subset: 8, 31, 32, 48, 64, 96, ..."""
    # There is a size of 31 because a subset's matrix is width×width. From 32×32 on, OpenBLAS solves with threads, which
    # then spin and halve the speed of the products that follow.
    return 8 if width <= 8 else 31 if width <= 31 else round_up(width, 2)


def round_count(count: int) -> int:
    """Return the round number of subsets or other requests in a batch: 1, 4, 8, 16, 32, 64, 80, 96, ..."""
    return 1 if count <= 1 else 4 if count <= 4 else round_up(count, 1 if count <= 64 else 3)


def round_size(size: int) -> int:
    """Return the round number of slots for a result of `size` items, such as a sample: 8, 16, 32, 48, 64, 96, ..."""
    return round_up(max(size, 8), 1 if size <= 32 else 2)
