"""Where latent values live: meshes, ordered axes, graphs, trees and spline bases. Nothing here is estimated."""

from spatiotorch.domains.mesh import Mesh

__all__ = ["Mesh"]
