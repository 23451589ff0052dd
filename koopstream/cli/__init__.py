"""What the commands share. Importing it loads click and nothing heavier, so that `--help` is quick."""
