import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from spatiotorch.domains.tree import Tree
from spatiotorch.domains.tree_formats import MAX_NESTING
from spatiotorch.errors import InputError, TooLargeError
from tests.path_models import TREE, random_tree, shared_ancestry

NEXUS = """#NEXUS
[written by ape; [nested] it's a comment]
BEGIN TAXA; DIMENSIONS NTAX = 3; TAXLABELS 'Ursus arctos' Canis_lupus 'O''Hara; cat'; END;
BEGIN TREES;
  {}
  TREE * one = [&R] ((1[&rate=0.1,range={{1,2}}]:1.5e0,2:1.5)0.98:1,3:2.5):0.2;
END;
"""


def distances(tree, names):
    nodes = tree.find(names)
    return (tree.depths[:, None] + tree.depths - 2 * shared_ancestry(tree))[np.ix_(nodes, nodes)]


@pytest.mark.parametrize("text", [TREE, random_tree(25, np.random.default_rng(0))], ids=["polytomies", "random"])
def test_distances_between_tips_are_those_of_dendropy(text):
    peer = pytest.importorskip("dendropy").Tree.get(data=text, schema="newick")
    between, taxa = peer.phylogenetic_distance_matrix(), list(peer.taxon_namespace)
    expected = [[between.patristic_distance(a, b) for b in taxa] for a in taxa]
    np.testing.assert_allclose(distances(Tree.parse(text), [taxon.label for taxon in taxa]), expected, atol=1e-12)


@pytest.mark.parametrize("translation", ["", "TRANSLATE 1 'Ursus arctos', 2 Canis_lupus, 3 'O''Hara; cat';"])
def test_nexus_with_comments_quotes_and_numbered_taxa(translation, tmp_path):
    (tmp_path / "tree.nex").write_text(NEXUS.format(translation), encoding="utf-16", newline="\r\n")
    tree = Tree.read(tmp_path / "tree.nex")
    expected = [[0, 3, 5], [3, 0, 5], [5, 5, 0]]
    np.testing.assert_allclose(distances(tree, ["ursus_arctos", "Canis lupus", "O'Hara; cat"]), expected)
    assert tree.labels[:2] == ["node 0", "node 1"]


def test_the_ends_of_a_branch_of_length_zero_are_one_node():
    tree = Tree.parse("((A:0,B:1)Inner:1,(C:1e-17,D:0):2);")
    assert tree.find(["A", "Inner", "B", "C", "D", "nobody"]).tolist() == [1, 1, 2, 3, 3, -1]
    assert (tree.lengths[1:] > 0).all()


def test_every_label_finds_its_own_node():
    tree = Tree.parse("((node_1:1,7:1)100:1,(C:1,:1)C:2);")
    assert tree.find(tree.labels).tolist() == list(range(7))
    assert tree.find([7.0])[0] == tree.labels.index("7")


def test_species_that_match_no_tip_are_reported():
    tree, table = Tree.parse(TREE, "birds.tre"), pd.DataFrame({"species": ["a", "Dodo", "Dodo", "Moa"]})
    assert tree.unmatched(table, "species").to_dict("list") == {"species": ["Dodo", "Moa"], "rows": [2, 1]}
    with pytest.raises(InputError, match=r"2 species in 3 rows .* no tip of birds.tre: Dodo, Moa"):
        tree.positions(table, "species")
    with pytest.raises(InputError, match="missing values"):
        tree.positions(pd.DataFrame({"species": ["A", None]}), "species")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no tree"),
        ("(A:1,\nB);", "line 2, character 2: the branch to 'B' has no length"),
        ("(A:1,B:-1);", "zero or more, not '-1'"),
        ("(A:1,B:nan);", "not 'nan'"),
        ("((A:1,B:1):1,C:2", "still open"),
        ("(A:1,B:1));", "out of place"),
        ("(A:1,a:1);", "share a name"),
        ("(A:0,B:0);", "length above zero"),
        ("(A:1,B:1);(A:1,B:2);", "Keep one tree"),
        ("('A:1,B:1);", "no partner"),
        ("(A:1,B:1[);", "never closed"),
        ("#NEXUS\nbegin taxa; end;", "without a tree"),
        (NEXUS.format("TREE two = (1:1,2:1);"), "second tree"),
    ],
)
def test_a_faulty_file_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        Tree.parse(text)


def test_a_ladder_is_read_up_to_the_limit_of_nesting():
    ladder = "(" * 3000 + "root:1" + "".join(f",t{i}:1):1" for i in range(3000))
    assert Tree.parse(ladder).height == 3000
    with pytest.raises(TooLargeError, match="100,000 nested"):
        Tree.parse("(" * (MAX_NESTING + 1))


@settings(max_examples=150)
@given(some.integers(0, len(TREE)), some.integers(0, 3), some.text("(),:;'[]= A0.-e", max_size=3))
def test_a_damaged_tree_is_a_tree_or_a_clear_error(place, lost, inserted):
    try:
        tree = Tree.parse(TREE[:place] + inserted + TREE[place + lost :])
    except InputError:
        return
    assert (tree.parents < np.arange(len(tree.parents))).all()
    assert (tree.lengths[1:] > 0).all()
