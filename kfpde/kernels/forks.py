"""What a forked process cannot use: a fork copies the parent's pools, but not their threads."""

from __future__ import annotations

import os
import sys

from kfpde.errors import Error

_is_forked = _jax_is_lost = False


def _note_fork() -> None:
    global _is_forked, _jax_is_lost
    # JAX has no public way to ask whether it has started, short of starting it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _is_forked, _jax_is_lost = True, bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_forked() -> bool:
    return _is_forked


def require_jax_threads() -> None:
    """Refuse where JAX would wait for ever, or abort. Its compiler's pool cannot be restarted."""
    if _jax_is_lost:
        raise Error(
            "This process was forked after JAX had run in its parent, and JAX cannot run again in "
            'it. Start the workers with multiprocessing.get_context("spawn"), or with joblib or '
            "Dask, or before the first solve."
        )
