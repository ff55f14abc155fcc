"""The front door: the public functions, and the only code but for `prepare` that knows which values are concrete.

Each public function takes the same steps:

1. It converts and checks its arguments.
2. If they are all concrete, it pads them to round shapes (`padding.py`), so that similar calls share a program.
3. It hands the kernel to the array code (`structure.py`), which runs the same algorithm either way.
4. It cuts the padding off the result, and turns a concrete failure into an error or a warning (`verdicts.py`).
"""
