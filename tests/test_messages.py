from spatiotorch.messages import listing


def test_a_listing_counts_what_it_leaves_out():
    assert listing(["a", "b"], 2) == "a, b"
    assert listing(range(1203), 3) == "0, 1, 2 and 1,200 more"
    assert listing(["x" * 90]) == "x" * 77 + "..."
    assert listing(["x" * 90, "a, b", "c"], 2, separator="; ") == "x" * 90 + "; a, b; and 1 more"
