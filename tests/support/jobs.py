"""A script that stays running, under mpiexec or alone, and calls the functions it is sent."""

import faulthandler
import os
import pickle
import subprocess
import sys
import tempfile
import time
import traceback
from multiprocessing.connection import Client, Listener
from pathlib import Path

from helpers import ROOT, SUPPORT, WINDOWS, command

import csplink

PATIENCE = 60  # seconds for one call


class Job:
    """*script* must call `serve`. It starts when first needed, and again after it has ended."""

    def __init__(self, script, ranks):
        self.script, self.ranks, self.process = script, ranks, None

    def call(self, function, *args):
        """Return or raise what *function* does there. To write to stderr is to fail."""
        request = pickle.dumps((function, args))
        try:
            if not self.process:
                self._start()
            self.connection.send_bytes(request)
            if not self.connection.poll(PATIENCE + 2):
                raise TimeoutError
            error, result = self.connection.recv()
        except (EOFError, OSError) as cause:
            raise AssertionError(f"the job died or hung:\n{self.kill()}") from cause
        except BaseException:
            self.kill()
            raise
        errors = self.errors.read()
        if error:
            sys.stderr.write(errors)
            raise error
        assert not errors, errors
        return result

    def close(self):
        """It must end by itself, and cleanly."""
        if process := self.process:
            self.connection.close()
            try:
                process.wait(20)
            finally:
                errors = self.kill()
            assert (process.returncode, errors) == (0, ""), errors

    def kill(self):
        """Return what it has written to stderr since the last call."""
        process, self.process = self.process, None
        if not process:
            return ""
        process.terminate()  # mpiexec passes this on to its ranks
        try:
            process.wait(5)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        if self.connection:
            self.connection.close()
        with self.folder, self.errors:
            return self.errors.read()

    def _start(self):
        # Windows cannot remove the log while a processor of a killed job still has it open.
        self.folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        folder = Path(self.folder.name)
        address = rf"\\.\pipe\{folder.name}" if WINDOWS else str(folder / "socket")
        path = filter(None, [str(SUPPORT), os.environ.get("PYTHONPATH")])
        with open(folder / "stderr", "w") as stderr:
            self.process = subprocess.Popen(
                command(self.script, address, "mpi" if self.ranks else "local", ranks=self.ranks),
                env={**os.environ, "PYTHONPATH": os.pathsep.join(path)},
                stdin=subprocess.DEVNULL,
                stderr=stderr,
            )
        self.errors, self.connection = (folder / "stderr").open(errors="replace"), None
        while not self.connection:
            try:
                self.connection = Client(address)
            except (FileNotFoundError, ConnectionRefusedError):
                if self.process.poll() is not None:
                    raise
                time.sleep(0.01)


def _portable(error):
    """An exception that unpickles, and carries its traceback as a note."""
    story = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(f"In the job:\n{story}")
    return error


def serve():
    address, backend = sys.argv[1:]
    sys.path.append(str(ROOT))  # so that test modules have the names that pytest gives them
    csplink.processor_count(backend)  # only rank 0 returns
    faulthandler.dump_traceback_later(PATIENCE, exit=True)  # in case the tests have ended
    with Listener(address) as listener:
        connection = listener.accept()
    faulthandler.cancel_dump_traceback_later()
    with connection:
        while True:
            try:
                request = connection.recv_bytes()
            except EOFError:
                return
            faulthandler.dump_traceback_later(PATIENCE)
            try:
                function, args = pickle.loads(request)
                reply = None, function(*args)
            except BaseException as error:  # pytest's own failures are no Exceptions
                reply = _portable(error), None
            faulthandler.cancel_dump_traceback_later()
            connection.send(reply)


if __name__ == "__main__":
    serve()
