"""Where latent values live: meshes with their finite elements, and ordered axes. Nothing here is estimated."""

from spatiotorch.domains.mesh import Mesh

__all__ = ["Mesh"]
