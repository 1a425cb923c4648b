"""The time that a run has left, from its jobs' estimates and from how the finished ones went."""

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
