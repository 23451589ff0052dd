"""The parts of a running learner that own no socket: streams, sessions and subscriptions."""
