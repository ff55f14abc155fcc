"""Showing how a fit is going."""

import sys

from tqdm.auto import tqdm


class Progress:
    """A bar on a terminal or in a notebook. In a log file, which would keep every redraw, a line a validation."""

    def __init__(self, step: int, total: int, shown: bool) -> None:
        interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._bar = tqdm(desc="fit", total=total, initial=step, unit="step", disable=not (shown and interactive))
        self._logs, self._total = shown and not interactive, total

    def stepped(self) -> None:
        self._bar.update()

    def validated(self, step: int, score: float) -> None:
        self._bar.set_postfix(validation=f"{score:.2f}", refresh=False)
        if self._logs:
            print(f"fit: step {step}/{self._total}, validation={score:.2f}", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._bar.close()
