"""Showing how a fit is going."""

import sys

from tqdm.auto import tqdm


class Progress:
    """Shows a run that is at `step` of `total` steps, on standard error, unless `shown` is False.

    A terminal or a notebook gets a bar. A log file would keep every redraw, so it gets one line for each validation.
    """

    def __init__(self, step: int, total: int, shown: bool) -> None:
        interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._bar = tqdm(desc="fit", total=total, initial=step, unit="step", disable=not (shown and interactive))
        self._prints_lines, self._total = shown and not interactive, total

    def stepped(self) -> None:
        self._bar.update()

    def validated(self, step: int, log_likelihood: float) -> None:
        self._bar.set_postfix(validation=f"{log_likelihood:.2f}", refresh=False)
        if self._prints_lines:
            print(f"fit: step {step}/{self._total}, validation={log_likelihood:.2f}", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._bar.close()
