"""The helper process that `painters` starts. Its arguments are one socket for each painter."""

import os
import pickle
import socket
import sys
from collections.abc import Callable, Mapping
from typing import Any

from ilcjax.core import machine


def main(sockets: list[socket.socket]) -> None:
    with machine.importing():
        from ilcjax.report import canvas

        canvas.warm_up()
    painters = []
    for own in sockets:
        if painter := os.fork():
            painters.append(painter)
            own.close()
            continue
        try:
            for other in set(sockets) - {own}:
                other.close()
            _serve(own, canvas.SUBJECTS)
        finally:
            os._exit(0)
    for painter in painters:
        os.waitpid(painter, 0)


def _serve(connection: socket.socket, subjects: Mapping[Any, Callable[..., Any]]) -> None:
    """Until the socket closes. After an error the command draws, and so meets it itself."""
    requests = connection.makefile("rb")
    while requests.peek(1):
        subject, arguments = pickle.load(requests)
        connection.sendall(pickle.dumps(subjects[subject](*arguments)))


if __name__ == "__main__":
    main([socket.socket(fileno=int(number)) for number in sys.argv[1:]])
    os._exit(0)
