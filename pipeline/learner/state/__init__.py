"""The state folder: who may write to it, its files, and when they are written."""
