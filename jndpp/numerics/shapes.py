"""Round sizes. Direct calls pad their arrays to these, so that similar requests share a compiled program.

Except where a comment gives a reason, the steps are choices: coarser ones compile fewer programs, and waste more work
on padding.
"""


def round_up(value: int, digits: int) -> int:
    """Return the smallest number from `value` on that has at most `digits` significant binary digits."""
    step = 2 ** max(0, (value - 1).bit_length() - digits)
    return -(-value // step) * step


def round_items(num_items: int) -> int:
    """The round number of items: 8, 12, 16, 24, ... 1,024, and then in finer steps, since padding costs more.

    Where the number of items decides how a sample is drawn, the array code asks this and not M. A padded kernel then
    gives the draws of the kernel itself.
    """
    return round_up(max(num_items, 8), 2 if num_items <= 1024 else 4)


def round_width(width: int) -> int:
    """The round width of a subset."""
    # From 32×32 on, OpenBLAS solves with threads, which then spin and halve the speed of the products that follow.
    return 8 if width <= 8 else 31 if width <= 31 else round_up(width, 2)


def round_count(count: int) -> int:
    """The round length of a batch."""
    return 1 if count <= 1 else 4 if count <= 4 else round_up(count, 1 if count <= 64 else 3)


def round_size(size: int) -> int:
    """The round capacity for a result of this many items."""
    return round_up(max(size, 8), 1 if size <= 32 else 2)
