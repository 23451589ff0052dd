"""The learner: its loop, its sessions with producers, what it publishes, and its stored state."""
