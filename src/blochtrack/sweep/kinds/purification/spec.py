"""What a job simulates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Curve:
    t_max: float
    t_points: int
