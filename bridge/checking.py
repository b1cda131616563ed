"""`check`: the deadlocks that stand now on live nodes, or that stood when crash dumps were written."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TypeAlias

from bridge.beam.reaching import check_live
from bridge.dist.settings import Network
from bridge.dump.checking import check_dumps
from bridge.dump.files import STANDARD_INPUT
from bridge.model.errors import ConfigError
from bridge.survey.verdict import CheckResult

Argument: TypeAlias = str | os.PathLike[str]


async def check(
    nodes: Argument | Sequence[Argument] = (),
    cookie: str | None = None,
    *,
    follow: bool = True,
    network: Network | None = None,
    thorough: bool = False,
) -> CheckResult:
    """Inspects `nodes` and, with `follow`, their cluster. Raises `BridgeError` if none of them can be.

    With `thorough`, the candidates of a cycle are read even where that is costly for their node.
    In place of the nodes, the paths of their crash dumps may be given. The other arguments are then not used.
    """
    arguments = [nodes] if isinstance(nodes, str | os.PathLike) else list(nodes)
    texts = [os.fspath(argument) for argument in arguments]
    if are_dumps(arguments):
        return await check_dumps(texts)
    return await check_live(texts, cookie, follow=follow, network=network, thorough=thorough)


def are_dumps(arguments: Sequence[Argument]) -> bool:
    """Whether the arguments are crash dumps and not live nodes. Raises `ConfigError` if they are some of each."""
    dumps = [argument for argument in arguments if _is_dump(argument)]
    if dumps and (nodes := [argument for argument in arguments if argument not in dumps]):
        raise ConfigError(
            f"{os.fspath(dumps[0])} is a file and {nodes[0]} is not; check crash dumps and live nodes in separate "
            "commands, since a live node's waits on a dumped one ended with the dump"
        )
    return bool(dumps)


def _is_dump(argument: Argument) -> bool:
    """A folder may well have the name of a node, as a release's has."""
    path = os.fspath(argument)
    if path == STANDARD_INPUT or (os.path.exists(path) and not os.path.isdir(path)):
        return True
    # A node's name has no slash, and has dots only in its host.
    looks_like_path = "/" in path or path.endswith((".dump", ".gz")) or ("." in path and "@" not in path)
    if isinstance(argument, str) and not looks_like_path:
        return False
    if os.path.isdir(path):
        raise ConfigError(f"{path} is a folder; name the crash dump in it")
    try:
        os.stat(path)
    except PermissionError:
        return True  # Opening it will name the cause.
    except (OSError, ValueError):
        pass
    raise ConfigError(f"there is no file {path}; give the path of a crash dump, or a node as name@host")
