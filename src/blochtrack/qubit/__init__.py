"""The physics: the model, its exact results, the simulator, the estimators and feedback."""
