"""`fit --auto`: choosing a model's settings by forward validation."""
