"""Tells the modules of OTP, Elixir and well-known libraries from a program's own.

It goes by name, since a crash dump does not say where a module came from. The lists hold the modules that can be on
the stack of a process that waits. A library that is missing here only has its frame shown as the program's.
"""

from __future__ import annotations

import functools

_MODULES = frozenset(
    """
    application application_controller application_master application_starter array auth c code code_server dets dict
    digraph dist_ac erlang erpc error_handler error_logger escript ets eunit file file_io_server file_server filelib
    gb_sets gb_trees gen gen_event gen_fsm gen_sctp gen_server gen_statem gen_tcp gen_tcp_socket gen_udp gen_udp_socket
    global global_group group httpc inet init io io_lib kernel lists logger maps mnesia net_adm net_kernel orddict
    ordsets os peer pg proc_lib proplists qlc queue rpc sets shell slave socket ssh ssl standard_error supervisor
    supervisor_bridge sys timer user user_drv
    ddbridge elixir gen_server2 mirrored_supervisor poolboy supervisor2 supervisor3 telemetry
    """.split()  # noqa: SIM905
)
_PREFIXES = (
    *("erl_", "erts_", "prim_", "inet_", "inet6_", "logger_", "mnesia_", "disk_log", "dets_", "raw_file_io"),
    *("ssl_", "tls_", "dtls_", "ssh_", "httpc_", "httpd_", "eunit_", "ct_", "test_server", "elixir_"),
    *("p1_", "cowboy", "ranch", "hackney", "rebar_"),
)
_ELIXIR_NAMESPACES = frozenset(
    """
    Agent Application Code Collectable DynamicSupervisor Enum Enumerable ExUnit File GenServer IEx IO Kernel Keyword
    List Logger Map MapSet Mix PartitionSupervisor Process Registry Stream StringIO Supervisor System Task
    Bandit ConsumerSupervisor DBConnection Ecto Finch GenStage Mint MyXQL NimblePool Phoenix Plug Postgrex Req
    ThousandIsland
    """.split()  # noqa: SIM905
)


@functools.lru_cache(maxsize=4096)
def is_library(module: str) -> bool:
    if module.startswith("Elixir."):
        return module.split(".")[1] in _ELIXIR_NAMESPACES
    return module in _MODULES or module.startswith(_PREFIXES)
