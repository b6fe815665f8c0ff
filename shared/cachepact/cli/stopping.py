"""How a command ends that runs until it is told to stop."""

import signal
import threading


def stop_on_signal() -> threading.Event:
    """Return an event that Ctrl-C or SIGTERM sets. A further Ctrl-C interrupts the command.

    A command that uses Polars must import it first, or Polars' own handler would fail its queries.
    """
    stop = threading.Event()

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # The interrupted thread may hold the event's lock.
        threading.Thread(target=stop.set).start()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop
