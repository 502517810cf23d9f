"""F, g and direct in starnet's order and convention, and the account of how they were read."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from starnet.errors import InputError
from starnet.files.formats.variables import Variable, Variables
from starnet.files.inference.layouts import CANONICAL, in_words, long_axes
from starnet.files.inference.readings import Reading
from starnet.system.channels import as_tensor

# Single precision alone leaves a misfit of some 1e-8.
NOTABLE_MISFIT = 1e-6
# For each channel, the variable of each of its groups of users.
LinkVariables = Mapping[str, Sequence[Variable]]
log = logging.getLogger(__name__)


def load_links(
    variables: Variables, links: LinkVariables, reading: Reading, conjugated: set[str], draws: int, notes: list[str]
) -> dict[str, np.ndarray]:
    """F [B, M, N], g [B, K, M] and, if there is one, direct [B, K, N]."""
    if stray := sorted(conjugated - links.keys() - {"direct"}):
        raise InputError(f"--conjugate: expected some of {', '.join(links)}, found '{stray[0]}'")
    arrays = {}
    for key, groups in links.items():
        array = reading.arrange(key, variables.load(groups), draws)
        arrays[key] = array.conj() if key in conjugated and array.dtype.kind == "c" else array
    _warn_if_real(links, arrays, reading)
    if "cascade" in arrays:
        arrays["F"], arrays["g"], misfit = factor_cascade(arrays.pop("cascade"))
        notes.append(f"cascade is factored into F and g, element by element, with a relative misfit of {misfit:.1e}")
        if misfit > NOTABLE_MISFIT:
            log.warning(
                "the cascaded channels do not factor into F and g; the nearest that do are used, with a misfit of "
                "%.3g%% of their norm. Noisy estimates are so; for exact channels, check --axes",
                100 * misfit,
            )
    return arrays


def factor_cascade(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The F and g whose diag(conj g_k) F is nearest to `cascade` [B, K, M, N], and the misfit as a share of its norm.

    One element's K × N slice is an outer product, so its leading singular vectors are the best factors.
    """
    slices = as_tensor("cascade", cascade, torch.complex128, torch.device("cpu")).numpy().swapaxes(1, 2)
    left, values, right = np.linalg.svd(slices, full_matrices=False)
    scale = np.sqrt(values[..., :1])
    misfit = np.linalg.norm(values[..., 1:]) / max(np.linalg.norm(values), np.finfo(float).tiny)
    return scale * right[..., 0, :], (scale * left[..., 0]).conj().swapaxes(1, 2), float(misfit)


def describe_links(links: LinkVariables, reading: Reading, conjugated: set[str]) -> list[str]:
    kinds = dict.fromkeys(variable.kind for groups in links.values() for variable in groups)
    lines = [f"{' and '.join(kinds)} file: {reading.describe()}"]
    for key, groups in links.items():
        headers = {variable.name: variable.array() for variable in groups}
        found = " + ".join(f"'{name}' {list(header.shape)}" for name, header in headers.items())
        shared = "; the same in every draw" * reading.shared(key)
        remarks = "".join(f"; {header.remark}" for header in headers.values() if header.remark)
        lines.append(f"{key} = {found} as {in_words(reading.axes(key))}{shared}{remarks}")
    return lines + _equation(links, conjugated & links.keys())


def _equation(links: LinkVariables, conjugated: set[str]) -> list[str]:
    """The model in the file's own names, and the flag that changes each conjugation."""

    def term(key: str, flipped: set[str]) -> str:
        names = [variable.name for variable in links[key]]
        name = names[0] if len(names) == 1 else f"[{', '.join(names)}]"
        name += "[k]" if key != "F" else ""
        return f"conj({name})" if (key in ("g", "direct")) != (key in flipped) else name

    def flag(flipped: set[str]) -> str:
        keys = ",".join(key for key in CANONICAL if key in flipped)
        return f"--conjugate {keys}" if keys else "no --conjugate"

    terms = {key: term(key, conjugated) for key in links}
    through = f"theta * {terms['cascade']}" if "cascade" in links else f"{terms['g']} * diag(theta) * {terms['F']}"
    direct = f" + {terms['direct']}" if "direct" in links else ""
    changes = "; ".join(f"{term(key, conjugated ^ {key})} with {flag(conjugated ^ {key})}" for key in links)
    # Conjugating every channel conjugates the whole equation, so that theta and w trade places with their conjugates.
    return [
        f"user k receives h[k] * w, where h[k] = {through}{direct}",
        f"if your model differs, get {changes}",
        "the surface's law, such as an amplitude that depends on the phase, applies to theta; if yours applies to v in "
        f"a model with v' for theta, use {flag(conjugated ^ links.keys())}: then v = theta, and your beams are conj(w)",
    ]


def _warn_if_real(links: LinkVariables, arrays: Mapping[str, np.ndarray], reading: Reading) -> None:
    """Real channels are most often complex ones with their parts stacked on an axis."""
    real = [key for key in links if not (arrays[key].dtype.kind == "c" and arrays[key].imag.any())]
    paired = [key for key in real if 2 in long_axes(links[key][0].array().shape) and "I" not in reading.axes(key)]
    paired = [key for key in paired if links[key][0].array().content == "real" and arrays[key].any()]
    if not paired and not set(real) >= links.keys() - {"direct"}:
        return
    stacked = [key for key in paired if "B" in reading.axes(key) and reading.sizes["B"] == 2]
    example = ",".join(f"{key}={reading.axes(key).replace('B', 'I')}" for key in stacked) or "F=BMNI,g=BKMI"
    log.warning(
        "%s: purely real; if an axis of length 2 holds real and imaginary parts, name it I, as in --axes %s",
        " and ".join(paired or real),
        example,
    )
