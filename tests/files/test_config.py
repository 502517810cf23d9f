import pytest

from starnet import InputError, Scenario
from starnet.experiments.plan.loading import load_evaluation
from starnet.files.config import load_config
from starnet.system.options import SolveOptions
from starnet.training.config import load_training
from tests.support import ROOT

TYPED = "elements: 010\np_max_dbm: 30 dBm  # é\nnoise_dbm: −80dbm\nmin_rate: 1e-3\nsides: [R, Transmit, 1]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_as_people_type_and_save_it(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_bytes(TYPED.replace("\n", newline).encode(encoding))
    expected = Scenario(elements=10, p_max_dbm=30, noise_dbm=-80, min_rate=0.001)
    assert load_config(tmp_path / "c.yaml", Scenario).model_dump() == expected.model_dump()


def test_choices_take_any_letter_case():
    assert SolveOptions(method="Paper", start="RANDOM", surface="Split") == SolveOptions(
        method="paper", start="random", surface="split"
    )


BLOW_UP = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} {{<<: [*a{i}, *a{i}]}}\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "empty"),
        (b"elements: [", "line 1: not valid YAML"),
        (b"elements: 4\nelements: 5", "line 2: the key 'elements' is given twice"),
        (b"elements: 4 # \xe9", "line 1: not UTF-8"),
        (b"elements: !!python/object/apply:len [[]]", "not valid YAML"),
        (b"min_rate: 0,1", "min_rate.*found '0,1'"),
        (b"p_max_dbm: .nan", "p_max_dbm"),
        (BLOW_UP.encode(), "aliases"),
        (b"a: &a [*a]", "aliases"),
        (b"a: " + b"[" * 700, "nested too deeply"),
        (b"#" * 2**21, "past the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_config_names_its_cause(tmp_path, text, message):
    (tmp_path / "c.yaml").write_bytes(text)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.yaml", Scenario)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_configs_load(path):
    if path.stem == "scenario":
        assert len(load_config(path, Scenario).draw(1)) == 1
    elif path.stem in ("train", "train_branch", "finetune", "smoke"):
        assert load_training(path).steps > 0
    else:
        assert load_evaluation(path).experiments


def test_a_number_that_is_a_label_stays_as_typed(tmp_path):
    schemes = "[{label: 1.10, rate_margin: .50, bits: +2}, {label: 1.1}, {label: 007, seed: 1_000}]"
    claim = "{text: 2.50, test: near, value: 0.10, schemes: [1.10, 007]}"
    (tmp_path / "c.yaml").write_text(f"draws: 4.00\nexperiments: [{{name: a, schemes: {schemes}, claims: [{claim}]}}]")
    experiment = load_evaluation(tmp_path / "c.yaml").experiments[0]
    first, _, last = experiment.schemes
    assert [scheme.name for scheme in experiment.schemes] == ["1.10", "1.1", "007"]
    assert (first.rate_margin, first.bits, last.seed, experiment.draws) == (0.5, 2, 1000, 4)
    assert (experiment.claims[0].text, experiment.claims[0].value) == ("2.50", 0.1)


def test_a_label_is_found_however_its_accent_is_stored():
    experiment = {"name": "a", "schemes": [{"label": "cafe\u0301"}, "learned"], "against": "caf\u00e9"}
    loaded = load_evaluation({"experiments": [experiment]}).experiments[0]
    assert loaded.against == loaded.schemes[0].name


def test_an_example_is_copied_with_its_includes_and_over_nothing(tmp_path, run):
    assert "paper/power" in run("config")[1]
    assert "did you mean 'paper'" in run("config", "papr")[2]
    assert run("config", "paper", "--out", tmp_path)[0] == run("config", "paper.yaml", "--out", tmp_path)[0] == 0
    assert load_evaluation(tmp_path / "paper.yaml") == load_evaluation(ROOT / "configs" / "paper.yaml")
    (tmp_path / "paper" / "power.yaml").write_text("mine")
    assert run("config", "paper", "--out", tmp_path)[0] == 2
    assert (tmp_path / "paper" / "power.yaml").read_text() == "mine"
