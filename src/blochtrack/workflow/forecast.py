"""The time that a run has left, from its jobs' estimates and from how the finished ones went."""

_TRUST = 10.0  # seconds of work that count as having gone as estimated
_FAR = 2  # times its estimate, and _TRUST more, after which that says nothing of a job's end
_OVERDUE = 0.1  # of the time that a job has run, the least that it is thought to need still


class Forecast:
    def __init__(self, work: dict[int, float]) -> None:
        self.work = dict(work)  # the estimated seconds of each job that has not finished, by its id
        self.total = sum(work.values())
        self.running: dict[int, float] = {}  # since when
        self.slots = 1  # the most jobs that have run at once
        self.estimated = self.taken = _TRUST  # of the finished jobs

    def begin(self, job: int, now: float) -> None:
        if job in self.work:
            self.running[job] = now
            self.slots = max(self.slots, len(self.running))

    def finish(self, job: int, now: float) -> None:
        work = self.work.pop(job, 0.0)
        if job in self.running:
            self.estimated += work
            self.taken += now - self.running.pop(job)

    def overrun(self, now: float) -> float:
        """Give the factor by which a job has outlasted its estimate, or 0 unless it is far."""
        pace = self.taken / self.estimated
        factors = [
            (now - since) / self.work[job]
            for job, since in self.running.items()
            if now - since > _FAR * max(pace, 1) * self.work[job] + _TRUST
        ]
        return max(factors, default=0.0)

    def at(self, now: float) -> tuple[float, float]:
        """The share of the work that is done, and the seconds that are left."""
        pace, left, undone = self.taken / self.estimated, [0.0], 0.0
        for job, work in self.work.items():
            spent = now - self.running.get(job, now)
            left.append(max(pace * work - spent, _OVERDUE * spent))
            undone += work * left[-1] / (left[-1] + spent)
        return 1 - undone / self.total, max(sum(left) / self.slots, *left)
