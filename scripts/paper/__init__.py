"""The paper's simulation section: its experiments, their figures and its timing tables."""
