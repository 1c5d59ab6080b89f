"""Messages and Ctrl-C on the command line. `--help` imports this, so it stays light."""

import os
import re
import shlex
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from .text import printable

# Exit statuses. The first two are only given under --strict.
BREACHED = 3
UNTRUSTED = 4
INTERRUPTED = 130
_GRACE = 1.5  # seconds in which interrupted work may tidy up

_PHRASES = {
    "Raise draws and tune": "Raise --draws and --tune",
    "Raise draws": "Raise --draws",
    "Raise target_accept": "Raise --target-accept",
    "stationary=False": "--nonstationary",
    "or stationary=True": "or leave out --nonstationary",
    ', or kind="values" to have the figures as they stand': "",
    "Pass np.log(prices).diff(), or read the file with read_returns": "Leave it out of columns=",
    "Mark the first bars in variance_exog, or use daily returns.": "Use --frequency D.",
    ' For shares of losses in money, use of="es".': "",
    ", or for more paths where they can be chosen.": ".",
    "lagged_means=True": "--model dcc-lagged",
    "composite=True, without errors='nig'": "--model dcc-composite",
    "composite=True": "--model dcc-composite",
    "repair=True": "--repair",
    "trust must be given": "--trust must be given",
    "with institutions=": "with columns=",
    "read_returns downloads": "posterisk downloads",
    "See `refits`, and change `fit_options`. ": "",
    "See `failures`. ": "",
    " See cap=.": "",
    "Pass realized=, which realized_variance makes from bars or from intraday prices.": (
        "Give prices with a high and a low, and leave --no-range out."
    ),
    ", or use book.at().": ", or give prices and not returns.",
    "an fx_rate, pass rates=,": "an fx_rate",
    "The returns have no series": "The price files have no series",
    " For tighter ones, pass more paths to given().": "",
    " depends on gain_cap.": " depends on the rule that a rise counts only up to +100%.",
    " For tighter ones, forecast with more paths.": "",
    "Raise paths, name fewer series, or": "Name fewer series, or",
}
_QUOTED = r"""'[^']*'|"[^"]*\""""


def as_flags(text: str, options: Iterable[str]) -> str:
    """Rewrite a message's ``date_order="DMY"`` as ``--date-order DMY``. Quoted names are kept."""
    names = "|".join(options)
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    text = re.sub(r'`with pr\.trust\("(\w+)"\):`', r"--trust \1", text)

    def flag(match: re.Match[str]) -> str:
        name = match["option"] or match["subject"]
        value = match["value"]
        if not name:
            return match[0]
        written = "--" + name.replace("_", "-")
        if value is None:
            return written
        bare = value[1:-1] if value[0] in "'\"" else value
        # A lone mark is quoted, or it would be lost among the sentence's own.
        quoted = f"'{bare}'" if bare in (".", ",", "/") else shlex.quote(bare)
        return f"{written}{'=' if bare.startswith('-') else ' '}{quoted}"

    return re.sub(
        rf"(?<![^\s(])(?:(?P<option>{names})=(?P<value>{_QUOTED}|-?\d+(?:\.\d+)?)?|{_QUOTED})"
        rf"|^(?P<subject>{names})(?= must | is the )",
        flag,
        text,
    )


def write(text: str, stream: TextIO) -> None:
    """Print in what the stream can encode. A reader that has left, as `head` does, is no error."""
    encoding = stream.encoding or "utf-8"
    if not "Δ".encode(encoding, "ignore"):
        text = text.replace("Δ", "d")
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def complain(kind: str, message: str) -> None:
    """Print an error or a warning, as one plain line."""
    write(f"{kind}: {printable(message)}", sys.stderr)


@contextmanager
def prompt_interrupts(own_process: bool) -> Iterator[threading.Event]:
    """Give an event that Ctrl-C sets, and end the process if the work then fails to stop.

    Python acts on a signal only between its own steps. The compiler can keep it waiting for many
    seconds, and drops a KeyboardInterrupt that is raised in one of its callbacks.
    """
    interrupted = threading.Event()
    if not own_process or threading.current_thread() is not threading.main_thread():
        yield interrupted
        return
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    left = threading.Event()

    def watch() -> None:
        with listener:
            while (received := listener.recv(1)) and received[0] != signal.SIGINT:
                pass
        if received:
            interrupted.set()
            time.sleep(_GRACE)
            # The progress bar hides the cursor.
            tidy = b"\r\x1b[2K\x1b[?25h" if os.isatty(2) else b""
            os.write(2, b"" if left.is_set() else tidy + b"Interrupted.\n")
            os._exit(INTERRUPTED)

    hook = sys.unraisablehook
    sys.unraisablehook = lambda raised: None if interrupted.wait(0.05) else hook(raised)
    previous = signal.set_wakeup_fd(speaker.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield interrupted
    finally:
        left.set()
        signal.set_wakeup_fd(previous)
        speaker.close()
        if interrupted.is_set():
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # an impatient second one
        else:
            sys.unraisablehook = hook
