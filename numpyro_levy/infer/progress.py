"""Progress as a bar on a terminal or in a notebook, and as an occasional line anywhere else."""

import sys
import threading
import time
from typing import Any, Self

BAR_SECONDS, LINE_SECONDS = 0.5, 4.0


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{int(seconds % 60):02}"


class Progress:
    """A thread of its own shows it, so the clock also runs while the compiler works."""

    def __init__(self, is_shown: bool | None, deadline: float) -> None:
        self.is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.is_shown = self.is_live if is_shown is None else is_shown
        self.deadline = deadline
        self.is_over = threading.Event()
        self.clock = threading.Thread(target=self._show, daemon=True)
        self.began = time.monotonic()
        self.begin("compiling", 0)

    def begin(self, stage: str, total: int) -> None:
        self.stage = stage
        self.total = total
        self.done = 0
        self.stage_began = time.monotonic()

    def add(self, sweeps: int) -> None:
        self.done += sweeps

    def _line(self) -> str:
        now = time.monotonic()
        if not (self.done and self.total):
            return f"{self.stage}, {_clock(now - self.began)}"
        left = (now - self.stage_began) * (self.total / self.done - 1)
        left = max(min(left, self.deadline - now), 0)
        share = f"{min(self.done / self.total, 1):.0%} of {self.total:,} sweeps"
        return f"{self.stage}, {_clock(now - self.began)}: {share}, {_clock(left)} left"

    def _show(self) -> None:
        if not self.is_live:
            while not self.is_over.wait(LINE_SECONDS):
                print(self._line(), file=sys.stderr, flush=True)
            print(self._line(), file=sys.stderr, flush=True)
            return
        from tqdm import tqdm

        with tqdm(total=1.0, bar_format="|{bar:20}| {desc}", desc=self._line()) as bar:
            is_over = False
            while not is_over:
                is_over = self.is_over.wait(BAR_SECONDS)
                bar.n = min(self.done / max(self.total, 1), 1)
                bar.set_description_str(self._line())

    def __enter__(self) -> Self:
        if self.is_shown:
            self.clock.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self.is_over.set()
        if self.is_shown:
            self.clock.join()
