"""Community dynamics (Thorson, Munch and Swain 2017): species that interact over time.
Imports no other model type."""
