"""The parts of the pipeline benchmarks."""
