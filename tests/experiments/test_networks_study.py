from experiments.networks import fits, heads


def test_the_genes_fit_and_predict_out_of_fold():
    slope, se = fits.genes("linear")["Slope of the network's output (SE)"].strip(")").split(" (")
    assert float(slope) > 2 * float(se)


def test_both_heads_are_scored_on_one_scale(monkeypatch):
    monkeypatch.setattr(heads, "PATIENCE", 2)
    ours, theirs = heads.measure("gbsg2", 0, 0).values()
    assert min(ours["concordance"], theirs["concordance"]) > 0.55
    assert abs(ours["log_likelihood"] - theirs["log_likelihood"]) < 0.2
