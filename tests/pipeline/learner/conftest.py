from support.delivery_fixtures import commands, ipc, site  # noqa: F401
