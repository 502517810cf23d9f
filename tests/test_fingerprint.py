import functools
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

from starnet.run.fingerprint import fingerprint

NOTEBOOK = """
import functools, numpy as np, torch
GAIN, TABLE, UNUSED = 2, np.arange(3000), 0
def helper(x, power=3):
    return x * GAIN + TABLE[5] in {"a", "b", "c"}
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(2000))
    @staticmethod
    def squash(x):
        return x.tanh()
    def forward(self, x):
        return self.squash(x) + 1
def make(step):
    @torch.no_grad()
    def inner(x):
        return [helper(each) * step for each in net(x)] or inner(x)
    return inner
net = Net()
mine = functools.partial(make(0.5), 7)
"""


def defined(text):
    names = {"__name__": "__main__"}
    exec(text, names)
    return fingerprint(names["mine"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("* step", "/ step"),
        ("make(0.5)", "make(0.6)"),
        ("0.5), 7", "0.5), 8"),
        ("= 2,", "= 3,"),
        ("power=3", "power=4"),
        ("x.tanh", "x.sin"),
        ("(x) + 1", "(x) + 2"),
        ("net = Net()", "net = Net(); net.weight.data[1000] = 0"),
        ("net = Net()", "net = Net(); TABLE[1500] = 0"),
        ("net = Net()", "net = Net().eval()"),
    ],
)
def test_any_edit_that_the_function_can_reach_is_seen(old, new):
    assert defined(NOTEBOOK.replace(old, new)) != defined(NOTEBOOK)


def test_running_the_cell_again_or_editing_something_else_changes_nothing():
    assert defined("\n# moved\n" + NOTEBOOK.replace("3000), 0", "3000), 1")) == defined(NOTEBOOK)


def test_a_file_imported_inside_the_function_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for text in ("GAIN = 1", "GAIN = 1", "GAIN = 22"):
        (tmp_path / "beside.py").write_text(text)
        found.append(defined("def mine():\n    import beside"))
    assert found[0] == found[1] != found[2]


def test_another_process_agrees():
    script = f"{NOTEBOOK}\nfrom starnet.run.fingerprint import fingerprint\nprint(fingerprint(mine))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == defined(NOTEBOOK)


def test_awkward_values_have_fingerprints_of_their_own():
    values = [threading.Lock(), np.sin, np.cos, torch.sin, torch.cos, np.random.default_rng(1), torch.zeros(0)]
    values += [np.random.default_rng(2), torch.tensor(1j).conj(), torch.ones(2, dtype=torch.bfloat16), range(3)]
    values += [functools.cache(lambda: 1), functools.cache(lambda: 2), np.array([{}]), torch.eye(2).to_sparse()]
    assert len(set(map(fingerprint, values))) == len(values)


def test_a_lazy_layer_has_a_fingerprint_before_its_weights():
    assert fingerprint(torch.nn.LazyLinear(4)) != fingerprint(torch.nn.LazyLinear(5))
