"""The predictor and the monitor as threads of the test's own process."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from support.delivery import until

from consumers.monitor.records import ChangedRecords
from consumers.monitor.watching import watch


@contextmanager
def running(role):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(role, stop)
        try:
            yield
        finally:
            stop.set()
            future.result()


class Monitor:
    """Keeps the newest record of each stream, and every raising and clearing."""

    def __init__(self):
        self.records, self.news = {}, []

    def write(self, _state, record, news):
        self.news += news
        self.records[record["stream"]] = record

    def until(self, stream, condition):
        return until(lambda: (record := self.records.get(stream)) and condition(record) and record)

    def events(self, kind="oscillation"):
        return [(alarm.id, alarm.state) for alarm in self.news if alarm.kind == kind]


@contextmanager
def monitoring(address, **options):
    monitor = Monitor()
    with running(lambda stop: watch(address, [ChangedRecords([monitor.write])], stop, interval=0.05, **options)):
        yield monitor
