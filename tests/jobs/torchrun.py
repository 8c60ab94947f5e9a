"""torchrun, with its store on a socket of 127.0.0.1. By itself it listens on every interface."""

import functools
import socket
import sys
from unittest import mock

from torch.distributed import TCPStore, run
from torch.distributed.elastic.rendezvous import static_tcp_rendezvous

server = socket.create_server(("127.0.0.1", 0))
meeting = [f"--master-port={server.getsockname()[1]}", "--master-addr=127.0.0.1"]
on_loopback = functools.partial(TCPStore, master_listen_fd=server.detach())
with mock.patch.object(static_tcp_rendezvous, "TCPStore", on_loopback):
    run.main([*meeting, "--local-addr=127.0.0.1", "--rdzv-backend=static", *sys.argv[1:]])
