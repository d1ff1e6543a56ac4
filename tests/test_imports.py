from graphlib import TopologicalSorter
from importlib.resources import files

import grimp

from spatiotorch.config.model_types import MODEL_TYPES, recipe_class
from spatiotorch.config.recipe import Recipe


def test_no_file_imports_itself_through_others():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("spatiotorch", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 200


def test_every_folder_with_a_template_is_a_listed_model_type():
    folders = {folder.name for folder in files("spatiotorch.models").iterdir() if (folder / "template.yaml").is_file()}
    assert folders == set(MODEL_TYPES)
    assert all(issubclass(recipe_class(kind), Recipe) for kind in MODEL_TYPES)
