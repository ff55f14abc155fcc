"""The few round sizes to which direct calls pad their arrays, so that similar calls share a compiled program."""


def round_up(value: int, digits: int) -> int:
    """Return the smallest number from `value` on with at most `digits` significant binary digits."""
    step = 2 ** max(0, (value - 1).bit_length() - digits)
    return -(-value // step) * step


def round_width(width: int) -> int:
    """8, 31, 32, 48, 64, 96, ... From 32×32 on, OpenBLAS solves with threads, which then spin and slow what follows."""
    return 8 if width <= 8 else 31 if width <= 31 else round_up(width, 2)


def round_count(count: int) -> int:
    """1, 4, 8, 16, 32, 64, 80, 96, ..."""
    return 1 if count <= 1 else 4 if count <= 4 else round_up(count, 1 if count <= 64 else 3)


def round_size(size: int) -> int:
    """8, 16, 32, 48, 64, 96, ..."""
    return round_up(max(size, 8), 1 if size <= 32 else 2)
