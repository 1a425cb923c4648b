"""The labels that `by` goes through, as columns and in words."""

from typing import Any

Labels = dict[str, Any]
_TAKEN = {
    *("method", "duration", "threshold", "thresholds", "error", "stderr", "overlap", "confusion"),
    *("excited_population", "iq_angle", "rotated_threshold", "status", "findings", "reason"),
    *("t", "i", "q", "pair", "record", "parameter", "value", "answer", "warnings"),
}


def as_columns(labels: Labels) -> Labels:
    """Rename a label that has the name of one of the results."""
    return {f"{name}_label" if name in _TAKEN else name: label for name, label in labels.items()}


def format_label(label: Any) -> str:
    """Write a label. A long number keeps the digits that `select` needs to find it."""
    is_long = isinstance(label, float) and float(f"{label:.12g}") != label
    return str(float(f"{label:.7g}") if is_long else label)


def in_words(labels: Labels) -> str:
    return ", ".join(f"{name} = {format_label(label)}" for name, label in labels.items())
