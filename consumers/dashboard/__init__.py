"""One more consumer: a live web page, with Prometheus metrics beside it."""
