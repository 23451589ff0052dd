"""The mathematics: dictionaries, the update kernel, the estimator and its model."""
