# Community dynamics (Thorson, Munch and Swain 2017) on simulated counts, made by scripts/example_data/community.py.
# Two competitors are regulated together and a third species is not, so the true rank is 1.
data: {path: data/community_counts.csv}
model:
  type: community
  responses: [cod, hake, skate]
  family: poisson
  coordinates: [x, y]
  time: year
  extra_times: [2026, 2027, 2028]
  mesh: {vertices: data/community_vertices.csv, triangles: data/community_triangles.csv}
  interactions: {rank: 1, form: real}
  process_covariance: full
grid: {path: data/community_grid.csv, area: area}
