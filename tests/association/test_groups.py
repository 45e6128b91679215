"""Several molecular traits of one gene count as that gene, once."""

import numpy as np
import pandas as pd
import pytest
from helpers import read_dosages, table

import ebtwas
from ebtwas.formats.tables.groups import Groups


@pytest.fixture(scope="module")
def world(simulated, simulated_run, gwas):
    """One tissue's weights, the gene that the trait acts through, and a call that tests any models."""
    weights = table(simulated_run, "weights").query("method == 'finemap' and tissue == 'Tissue_01'")
    x = read_dosages(simulated / "genotypes.vcf.gz").loc[gwas.variant_id].T.astype(float)
    gene = table(simulated_run, "credible_sets").groupby("gene_id").set.max().idxmax()
    model = weights[weights.gene_id == gene]
    r = x.corrwith(x[model.variant_id] @ model.weight.to_numpy()).fillna(0).to_numpy()
    noise = np.nan_to_num(((x - x.mean()) / x.std()).T @ np.random.default_rng(0).normal(size=len(x))) / len(x) ** 0.5
    rows = gwas[["chrom", "pos"]].assign(ea=gwas.alt, oa=gwas.ref, z=12 * r + noise)

    def associate(models, **options):
        return ebtwas.associate(models, rows, reference=simulated / "genotypes.vcf.gz", **options)

    return weights, gene, associate


def introns(weights, count, name="chr1:{at}00:{at}99:clu_1_+:{gene}"):
    copies = [
        weights.assign(
            gene_id=[name.format(at=100 * int(gene[-3:]) + at, gene=gene) for gene in weights.gene_id],
            weight=weights.weight * (-1) ** at,
        )
        for at in range(count)
    ]
    return pd.concat(copies)


def test_introns_that_share_their_qtls_make_the_call_of_one_gene(world):
    weights, gene, associate = world
    alone, result = associate(weights).genes.set_index("gene_id"), associate(introns(weights, 5))
    grouped = result.genes.set_index("gene_id").loc[alone.index]
    assert alone.pip[gene] > 0.8 and len(result.associations) == 5 * len(alone) == 5 * len(result.genes)
    np.testing.assert_allclose(grouped[["pval", "bonferroni"]], alone[["pval", "bonferroni"]], rtol=1e-6)
    np.testing.assert_allclose(grouped.pip, alone.pip, atol=0.02)
    assert tuple(grouped.loc[gene, ["n_traits", "n_tissues", "kind"]]) == (5, 1, "splicing")
    assert grouped.best_trait[gene].endswith(gene) and f"through the splicing of {gene}" in result.summary()
    assert f"{gene} 1.00 (" not in result.summary() and grouped.signs[gene] == "agree"


def test_expression_and_splicing_of_one_tissue_say_which_kind_acts(world, tmp_path):
    weights, gene, associate = world
    # The causal model stands as splicing, and a single SNP of it, the weakest, as expression.
    weakest = weights.loc[weights.weight.abs().groupby(weights.gene_id).idxmin()]
    weakest.to_csv(tmp_path / "eqtl.tsv", sep="\t", index=False)
    introns(weights, 3, "intron_1_{at}00_{at}99").to_csv(tmp_path / "sqtl.tsv", sep="\t", index=False)
    models = [tmp_path / "eqtl.tsv", tmp_path / "sqtl.tsv"]
    assert associate(models).genes.pip.max() < 0.5
    traits = introns(weights, 3).gene_id.unique()
    (groups := tmp_path / "groups.txt").write_text("".join(f"{name}\t{name.split(':')[-1]}\n" for name in traits))
    result = associate(models, groups=groups).genes.set_index("gene_id")
    assert result.pip[gene] > 0.8 and result.kind_pips[gene].startswith("splicing:") and result.n_traits[gene] == 4
    assert len(result) == weights.gene_id.nunique() and result.best_tissue[gene] == "sqtl.tsv/Tissue_01"
    with pytest.raises(ebtwas.InputError, match="none of the models' traits"):
        associate(weights, groups=groups)


def test_a_table_gives_genes_and_kinds(tmp_path):
    (path := tmp_path / "groups.csv").write_text("kind,gene,trait\nCpG,A;Z,cg1\nNA,A,ENST01.2\nCpG,,cg2\n,A,A\n")
    names = ["cg1", "ENST01.7", "cg2", "A", "1:5:9:clu_3", "chr1:5:9:clu_3_-:B"]
    expected = [
        ("A", "CpG"),
        ("A", "other"),
        ("", "CpG"),
        ("A", "expression"),
        ("", "splicing"),
        ("B", "splicing"),
    ]
    assert list(map(Groups(path).of, names)) == expected
