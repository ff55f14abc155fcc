"""The public functions, and the work that they do around the compiled algorithms.

An array is "traced" if it is a placeholder inside a JAX transformation such as `jit`, and "concrete" if its values can
be read. The algorithms do not ask which it is. The functions here do, and each takes the same steps:

1. It converts and checks its arguments.
2. If they are all concrete, it pads them to round shapes (`padding.py`), so that similar calls share a program.
3. It hands the kernel's arrays (`structure.py`) to the algorithm, which is the same for traced and concrete ones.
4. It cuts the padding off the result, and turns a concrete failure into an error or a warning (`verdicts.py`).
"""
