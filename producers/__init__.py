"""Where samples come from: simulators, tables, files that grow and MQTT, with their commands."""
