// The benchmark's models as one TMB template, so that TMB's own headers are compiled once.
#include <TMB.hpp>

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR objective
#include "distribution.hpp"
#include "lagged_paths.hpp"
#include "tree_traits.hpp"
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  if (model == "distribution") return distribution(this);
  if (model == "lagged_paths") return lagged_paths(this);
  if (model == "tree_traits") return tree_traits(this);
  Rf_error("Unknown model");
  return 0;
}
