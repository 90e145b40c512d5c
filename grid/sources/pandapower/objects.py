"""A network that was given as a Python object: telling it, saving it, and what it holds."""

import sys
from pathlib import Path
from typing import Any


def is_net(value: Any) -> bool:
    """Without importing pandapower: whoever holds one has done so."""
    return "pandapower" in sys.modules and isinstance(
        value, sys.modules["pandapower"].pandapowerNet
    )


def save_net(net: Any, path: Path) -> None:
    import pandapower

    pandapower.to_json(net, str(path))


def net_content(net: Any) -> dict[str, Any]:
    """Its input, without results."""
    return {key: item for key, item in net.items() if not key.startswith(("_", "res_"))}
