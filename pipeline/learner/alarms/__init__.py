"""The register of all alarms, and the alarms that the learner raises about the pipeline."""
