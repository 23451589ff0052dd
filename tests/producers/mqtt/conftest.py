from support.delivery_fixtures import commands, ipc  # noqa: F401
