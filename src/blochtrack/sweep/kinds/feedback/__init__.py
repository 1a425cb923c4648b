"""How well a feedback loop holds the qubit at a target."""
