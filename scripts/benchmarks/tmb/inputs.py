"""Turn a config into the data and starting values of the TMB template: `inputs.py CONFIG OUT.json`.

Nothing here comes from spatiotorch, so that two equal likelihoods are evidence for both programs.
"""

import json
import sys
from pathlib import Path

import dendropy
import formulaic
import numpy as np
import pandas as pd
import scipy.sparse as sp
import yaml
from matplotlib.tri import Triangulation


def require(condition, what):
    if not condition:
        sys.exit(f"The TMB templates do not cover {what}.")


def require_keys(section, known):
    require(set(section) <= set(known), f"the config keys {sorted(set(section) - set(known))}")


def design(formula, table):
    response, fixed = formulaic.model_matrix(formula, table, na_action="raise")
    return response.to_numpy(float).ravel(), sp.csr_array(fixed.to_numpy(float))


def finite_elements(vertices, triangles):
    """The lumped mass C, and the parts of the stiffness G = H_xx G_xx + H_xy G_xy + H_yy G_yy."""
    corners = np.concatenate([np.ones((len(triangles), 3, 1)), vertices[triangles] - vertices[triangles[:, :1]]], 2)
    area = np.abs(np.linalg.det(corners)) / 2
    _, d_x, d_y = np.linalg.inv(corners).transpose(1, 0, 2)
    mass = np.bincount(triangles.ravel(), np.repeat(area / 3, 3))
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()

    def stiffness(left, right):
        return sp.csr_array((np.einsum("t,ti,tj->tij", area, left, right).ravel(), places))

    return {
        "C": sp.diags_array(mass),
        "C_inverse": sp.diags_array(1 / mass),
        "G_xx": stiffness(d_x, d_x),
        "G_xy": stiffness(d_x, d_y) + stiffness(d_y, d_x),
        "G_yy": stiffness(d_y, d_y),
    }


def barycentric(vertices, triangles, points):
    """For each point, the corners of its triangle and their weights."""
    found = Triangulation(*vertices.T, triangles).get_trifinder()(*points.T)
    require((found >= 0).all(), "points outside the mesh")
    corners = triangles[found]
    system = np.concatenate([np.ones((len(points), 1, 3)), (vertices[corners] - points[:, None]).mT], 1)
    return corners, np.linalg.inv(system)[:, :, 0]


def nested_dissection(pattern):
    """METIS's ordering, which TMB's runSymbolicAnalysis tries but Debian's build of TMB lacks."""
    try:
        import pymetis
    except ImportError:
        return None
    graph = sp.csr_array(pattern - sp.diags_array(pattern.diagonal()))
    graph.eliminate_zeros()
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0])


def distribution(model, table, folder, reml):
    structure = ["spatial", "spatiotemporal", "spatially_varying", "anisotropy"]
    require_keys(model, ["type", "formula", "family", "coordinates", "time", "mesh", *structure])
    require_keys(model["mesh"], ["vertices", "triangles"])
    family, process = model["family"], model["spatiotemporal"]
    require(family in ("tweedie", "delta_gamma"), f"the family {family}")
    require(process in ("none", "iid", "ar1"), f"the spatio-temporal process {process}")
    parts = 1 if family == "tweedie" else 2
    y, fixed = design(model["formula"], table)
    vertices = pd.read_csv(folder / model["mesh"]["vertices"]).to_numpy(float)
    triangles = pd.read_csv(folder / model["mesh"]["triangles"]).to_numpy(int)
    points = table[model["coordinates"]].to_numpy(float)
    corners, weights = barycentric(vertices, triangles, points)
    n, rows = len(vertices), np.repeat(np.arange(len(table)), 3)

    def projection(by, field, n_fields):
        columns = corners + n * np.reshape(field, (-1, 1))
        return sp.csr_array(((weights * by[:, None]).ravel(), (rows, columns.ravel())), (len(table), n * n_fields))

    ones = np.ones(len(table))
    slopes = [ones] if model["spatial"] else []
    slopes += [table.eval(expression).to_numpy(float) for expression in model.get("spatially_varying", [])]
    blocks = [projection(by, 0, 1) for by in slopes]
    sds = [1 / np.sqrt(np.mean(by**2)) for by in slopes]
    neighbours = [sp.eye_array(1) for _ in slopes]
    times = []
    if process != "none":
        time = table[model["time"]].to_numpy()
        times = np.unique(time) if process == "iid" else np.arange(time.min(), time.max() + 1)
        blocks.append(projection(ones, np.searchsorted(times, time), len(times)))
        sds.append(1.0)
        neighbours.append(sum(sp.eye_array(len(times), k=k) for k in ([0] if process == "iid" else [-1, 0, 1])))
    random = sp.hstack(blocks)
    elements = finite_elements(vertices, triangles)

    edges = abs(elements["G_xx"]) + abs(elements["G_yy"])
    order = nested_dissection(sp.kron(sp.block_diag(neighbours), edges @ edges) + abs(random).T @ abs(random))
    if order is not None:
        # Under REML the coefficients lead TMB's latent vector. They touch everything, so they are eliminated last.
        lead = fixed.shape[1] * parts if reml else 0
        order = np.concatenate([*(lead + part * len(order) + order for part in range(parts)), np.arange(lead)])

    return {
        "data": {"model": "distribution", "family": family, "y": y, "X": fixed, "Z": random, **elements}
        | {"n_static": len(slopes), "n_times": len(times)},
        "parameters": {
            "b": np.zeros((fixed.shape[1], parts)),
            "u": np.zeros((random.shape[1], parts)),
            "log_range": np.full(parts, np.log(np.hypot(*np.ptp(points, axis=0)) / 10)),
            "log_sd": np.log(np.outer(sds, np.ones(parts))),
            "atanh_rho": np.zeros(parts if process == "ar1" else 0),
            "anisotropy": np.zeros(2 if model.get("anisotropy") else 0),
            "log_dispersion": 0.0,
            "logit_power": np.zeros(1 if family == "tweedie" else 0),
        },
        "family": family,
        "random": ["b", "u"] if reml else ["u"],
        "order": order,
    }


def lagged_paths(model, table):
    require_keys(model, ["type", "formula", "family", "axes", "paths"])
    require(model["family"] == "tweedie", f"the family {model['family']} on ordered axes")
    y, fixed = design(model["formula"], table)
    axes = list(model["axes"])
    position = (table[axes] - table[axes].min()).to_numpy(int)
    cells = np.arange(np.prod(position.max(0) + 1)).reshape(position.max(0) + 1)
    arrows = [np.empty((3, 0), int)]
    paths = model.get("paths") or {}
    for number, path in enumerate(paths.values()):
        require(set(path) <= set(axes) and set(path.values()) == {"lag"}, f"the path {path}")
        source = cells[tuple(slice(-1 if axis in path else None) for axis in axes)].ravel()
        target = cells[tuple(slice(1 if axis in path else 0, None) for axis in axes)].ravel()
        arrows.append(np.stack([source, target, np.full(len(source), number)]))
    return {
        "data": {"model": "lagged_paths", "y": y, "X": fixed, "cell": cells[tuple(position.T)]}
        | dict(zip(["arrow_from", "arrow_to", "arrow_path"], np.hstack(arrows), strict=True)),
        "parameters": {"b": np.zeros(fixed.shape[1]), "u": np.zeros(cells.size), "rho": np.zeros(len(paths))}
        | {"log_sd": np.log(0.5), "log_dispersion": 0.0, "logit_power": 0.0},
        "family": "tweedie",
        "random": ["u"],
    }


def tree_traits(model, table, folder):
    require_keys(model, ["type", "responses", "family", "axes", "paths"])
    require(model["family"] == "exact" and len(model["axes"]) == 1, "this graphical model")
    ((column, axis),) = model["axes"].items()
    require(axis.get("process") == "ornstein_uhlenbeck", f"the axis {axis}")
    tree = dendropy.Tree.get(path=folder / axis["tree"], schema="newick", preserve_underscores=True)
    nodes = {node: number for number, node in enumerate(tree.preorder_node_iter())}
    labels = [node.taxon.label if node.taxon else None for node in nodes]
    require(table[column].isin(labels).all(), "species that match no tip")
    responses = model["responses"]
    traits = table.set_index(column)[responses].reindex(labels).to_numpy(float)
    missing = np.isnan(traits)
    mean = np.nanmean(traits, axis=0)
    arrows = [[responses.index(end.strip()) for end in p["variable"].split("->")] for p in model["paths"].values()]
    arrow_from, arrow_to = np.array(arrows).T
    require((arrow_from < arrow_to).all(), "an arrow towards an earlier response")
    theta = 2 / tree.max_distance_from_root()
    return {
        "data": {
            "model": "tree_traits",
            "traits": np.nan_to_num(traits),
            "latent": np.where(missing, missing.cumsum().reshape(missing.shape) - 1, -1),
            "parent": np.array([nodes.get(node.parent_node, -1) for node in nodes]),
            "branch": np.array([node.edge_length or 0.0 for node in nodes]),
            "arrow_from": arrow_from,
            "arrow_to": arrow_to,
        },
        "parameters": {
            "u": np.broadcast_to(mean, traits.shape)[missing],
            "mean": mean,
            "slope": np.zeros(len(arrows)),
            "log_sigma": np.log(np.nanstd(traits, axis=0) * np.sqrt(2 * theta)),
            "log_theta": np.full(len(responses), np.log(theta)),
        },
        "family": "exact",
        "random": ["u"],
    }


def prepare(path):
    config = yaml.safe_load(path.read_text())
    require_keys(config, ["data", "model", "fit", "grid"])
    require_keys(config["data"], ["path"])
    require_keys(config.get("fit", {}), ["reml"])
    model, reml = config["model"], config.get("fit", {}).get("reml", False)
    table = pd.read_csv(path.parent / config["data"]["path"])
    if model["type"] == "distribution":
        return distribution(model, table, path.parent, reml)
    require(model["type"] == "graphical" and not reml, f"this model of type {model['type']}")
    if all(axis == "ordered" for axis in model["axes"].values()):
        return lagged_paths(model, table)
    return tree_traits(model, table, path.parent)


def encode(array):
    """An array in the form that fit.R decodes: column-major values, with their places when sparse."""
    if sp.issparse(array):
        array = sp.coo_array(array)
        return {"dim": array.shape, "x": array.data.tolist(), "i": array.row.tolist(), "j": array.col.tolist()}
    return {"dim": array.shape, "x": array.ravel("F").tolist()}


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(prepare(Path(sys.argv[1])), default=encode))
