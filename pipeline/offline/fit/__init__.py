"""`fit` and `show`: the learner and the analyst run over files, with no socket."""
