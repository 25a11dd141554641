"""Process-wide settings. Commands call these functions; importing the package never does."""

from npil_jax.runtime.cache import healing_cache, use_compilation_cache
from npil_jax.runtime.processes import Share, asks_to_share, take_share

__all__ = ["Share", "asks_to_share", "healing_cache", "take_share", "use_compilation_cache"]
