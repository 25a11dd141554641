"""The five models that the paper compares NPIL with. `docs/study.md` says which are our readings."""

from npil_jax.baselines.alternating import AlternatingCp
from npil_jax.baselines.bnlft import Bnlft
from npil_jax.baselines.cauchy import CauchyCp
from npil_jax.baselines.hdop import Hdop
from npil_jax.baselines.sparse_graph import SparseGraphCp

__all__ = ["AlternatingCp", "Bnlft", "CauchyCp", "Hdop", "SparseGraphCp"]
