"""The labels that `by` goes through, as columns and in words."""

from typing import Any

Labels = dict[str, Any]
_TAKEN = {
    *("method", "duration", "threshold", "thresholds", "error", "stderr", "overlap", "confusion"),
    *("excited_population", "iq_angle", "rotated_threshold", "status", "findings", "reason"),
    *("t", "i", "q", "pair", "record", "parameter", "value", "answer", "warnings"),
    *("fitted", "verdict", "true", "title", "error_ground", "error_excited", "pulse_success"),
}


def as_columns(labels: Labels) -> Labels:
    """Rename a label that has the name of one of the results."""
    return {f"{name}_label" if name in _TAKEN else name: label for name, label in labels.items()}


def label_columns(by: list[str] | None) -> list[str]:
    """Name the columns that hold the labels of `by`."""
    return list(as_columns(dict.fromkeys(by or ())))


def of_one_type(rows: list[Labels]) -> list[Labels]:
    """Where one file has text under a name and another has numbers, make all of them text."""
    texts = {name for labels in rows for name, label in labels.items() if isinstance(label, str)}
    return [{name: str(x) if name in texts else x for name, x in labels.items()} for labels in rows]


def format_label(label: Any) -> str:
    """Write a label. A float loses only its rounding error, as 0.30000000000000004 does."""
    return str(float(f"{label:.15g}") if isinstance(label, float) else label)


def in_words(labels: Labels) -> str:
    return ", ".join(f"{name} = {format_label(label)}" for name, label in labels.items())
