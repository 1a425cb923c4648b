"""The progress of all jobs, in place of Snakemake's messages about each. See the logger plugin."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from snakemake_interface_logger_plugins.common import LogEvent

from blochtrack.support.progress import new_bar
from blochtrack.support.wording import counted, duration

_TRUST = 10.0  # seconds of work that count as having gone as estimated
_FAR = 2  # times its estimate, and _TRUST more, after which that says nothing of a job's end
_OVERDUE = 0.1  # of the time that a job has run, the least that it is thought to need still


class Forecast:
    def __init__(self, waiting: dict[str, list[float]]) -> None:
        self.waiting = waiting  # by the rule, the estimated seconds of each job that has not begun
        self.total = sum(map(sum, waiting.values()))
        self.running: dict[int, tuple[float, float]] = {}  # its seconds and its start, by its id
        self.slots = 1  # the most jobs that have run at once
        self.estimated = self.taken = _TRUST  # of the finished jobs

    @property
    def jobs_left(self) -> int:
        return len(self.running) + sum(map(len, self.waiting.values()))

    def begin(self, job: int, rule: str, seconds: float, now: float) -> None:
        """Snakemake only counts each rule's jobs, so this one takes the likeliest place."""
        if job not in self.running and (alike := self.waiting.get(rule)):
            alike.remove(nearest := min(alike, key=lambda other: abs(other - seconds)))
            self.total += seconds - nearest
        self.running[job] = seconds, now
        self.slots = max(self.slots, len(self.running))

    def finish(self, job: int, now: float) -> None:
        if job in self.running:
            seconds, start = self.running.pop(job)
            self.estimated += seconds
            self.taken += now - start

    def overrun(self, now: float) -> float:
        """Give the factor by which a job has outlasted its estimate, or 0 unless it is far."""
        pace = self.taken / self.estimated
        factors = [
            (now - start) / seconds
            for seconds, start in self.running.values()
            if now - start > _FAR * max(pace, 1) * seconds + _TRUST
        ]
        return max(factors, default=0.0)

    def at(self, now: float) -> tuple[float, float]:
        """The share of the work that is done, and the seconds that are left."""
        pace, left, undone = self.taken / self.estimated, [0.0], 0.0
        waiting = [(seconds, now) for each in self.waiting.values() for seconds in each]
        for work, start in [*waiting, *self.running.values()]:
            spent = now - start
            left.append(max(pace * work - spent, _OVERDUE * spent))
            undone += work * left[-1] / (left[-1] + spent)
        return 1 - undone / (self.total or 1), max(sum(left) / self.slots, *left)


START_SECONDS = 1.0  # of any job
_OTHER_SECONDS = 1.0  # of a job that the plan does not know
_TICK_SECONDS = 1.0
_INTERRUPTED = """\
Stopped. The jobs that have finished are kept in the results.
Run the same command again to go on from there."""


class Bar:
    def __init__(self, format: Callable[[logging.LogRecord], str]) -> None:
        self.format = format
        self.estimates: dict[tuple[str, str, str], float] = {}  # by the rule, study and part
        self.forecast: Forecast | None = None
        self.held_back: list[logging.LogRecord] | None = None  # once the workflow has started
        self.bar: Any = None
        self.overrun = 0.0  # as it was last shown
        self.is_ticking = self.is_interrupted = False
        self.lock = threading.RLock()  # the log's thread and the ticker both draw
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._interrupt)

    def emit(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        event = fields.get("event")
        with self.lock:
            if event == LogEvent.WORKFLOW_STARTED:
                self.held_back = []
            elif "blochtrack" in fields or record.levelno > logging.INFO or self.held_back is None:
                self.estimates |= fields.get("blochtrack") or {}
                self._say(self.format(record))
            elif event == LogEvent.RUN_INFO:
                self._start(fields["stats"])
            elif not self.forecast:
                self.held_back.append(record)
            elif event == LogEvent.JOB_INFO:
                key = fields["rule_name"], *map(fields["wildcards"].get, ("study", "part"))
                seconds = START_SECONDS + self.estimates.get(key, _OTHER_SECONDS)
                self.forecast.begin(fields["jobid"], key[0], seconds, time.monotonic())
                self.is_ticking = True
            elif event == LogEvent.JOB_FINISHED:
                self.forecast.finish(fields["job_id"], time.monotonic())
                self._show()

    def close(self) -> None:
        """Without a job to run, Snakemake's last words say why."""
        with self.lock:
            last = self.held_back[-1:] if self.held_back and not self.forecast else []
            self._say("".join(map(self.format, last)))
            self.held_back = self.forecast = None
            if self.bar is not None:
                self.bar.close()

    def _interrupt(self, number: int, frame: Any) -> None:
        """On Ctrl-C. What Snakemake then says of the jobs that it stops is no news."""
        if self.forecast:
            self._say(_INTERRUPTED)
            self.is_interrupted = True
        signal.default_int_handler(number, frame)

    def _say(self, text: str) -> None:
        with self.lock:
            self.is_ticking = False
            if self.bar is not None:
                self.bar.clear()
            if text and not self.is_interrupted:
                with suppress(BrokenPipeError):
                    print(text, file=sys.stderr, flush=True)

    def _start(self, counts: dict[str, int]) -> None:
        waiting = {}
        for rule in counts.keys() - {"total"}:
            known = [seconds for key, seconds in self.estimates.items() if key[0] == rule]
            likely = (known + [_OTHER_SECONDS] * counts[rule])[: counts[rule]]
            waiting[rule] = [START_SECONDS + seconds for seconds in likely]
        self.forecast = Forecast(waiting)
        self.bar = new_bar("Jobs", 1.0, first_line_after=_TICK_SECONDS)
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while self.forecast:
            time.sleep(_TICK_SECONDS)
            with self.lock:
                if self.is_ticking:
                    self._show()

    def _show(self) -> None:
        if self.is_interrupted or not (self.forecast and self.forecast.jobs_left):
            self._say("")
            return
        now = time.monotonic()
        fraction, left = self.forecast.at(now)
        overrun = self.forecast.overrun(now)
        status = f"{counted(self.forecast.jobs_left, 'job')} to go"
        if overrun:
            status += f"; one has run {overrun:.0f} times its estimate, so the time left is unknown"
        else:
            status += f", about {duration(left)} left"
        self.bar.set_postfix_str(status, refresh=overrun > 2 * self.overrun)
        self.bar.update(max(fraction - self.bar.n, 0))
        self.overrun = overrun if overrun > 2 * self.overrun else self.overrun
        self.is_ticking = True
