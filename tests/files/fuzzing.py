"""Damages valid inputs at random, and reports each that gives anything but a result or an InputError.

    python -m tests.files.fuzzing FOLDER CASES [FIRST [KIND ...]]

A case depends on its kind and number alone. Cases run in child processes with 4 GiB of address space, so that a crash,
a hang or a huge allocation is reported too. The inputs that fail are kept in FOLDER.
"""

import collections
import io
import json
import logging
import os
import random
import resource
import shutil
import signal
import struct
import sys
import traceback
import warnings
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np

import starnet
from starnet.files.config import load_config
from starnet.files.designs.verification import load_design
from starnet.files.formats.listing import listing
from starnet.files.formats.variables import open_variables
from starnet.learn.checkpoint import save_network
from starnet.learn.network import Architecture, NewtonNetwork
from tests.files.writers import Cell, write

DATA = Path(__file__).with_name("data")
CPU_SECONDS_FOR_A_CASE = 5
REST = {"cluster_labels": "1,1,2,2", "side": "rrtt", "p_max_dbm": 35, "noise_dbm": -90}
NUMBERS = [0, 1, 2, 3, 4, 7, 8, 14, 15, 16, 255, 2**15, 2**16 + 9, 10**6, 2**28, 2**31 - 1, 2**31, 2**32 - 1]
WORDS = [
    *("", " ", "\n", "\r", "\t", "\0", ",", ";", ":", '"', "'", "#", "(", ")", "[", "]", "{", "}", "+", "-", ".", "="),
    *("0", "-1", "1e999", "nan", "99999999", "9" * 30, "9" * 5000, "i", "²", "٣", "é", "&a ", "*a", "<<: ", "? "),
    *("!!set ", "!!binary ", "!!bool ", "!!int ", "!!omap ", "null", "cell", "struct", "complex ", "diagonal ", "U9"),
]
CONFIG = """# a scenario
elements: &size 6
antennas: *size
p_max_dbm: 35 dBm
cluster_centres: [[0, 25, 0], [0, 35, 0]]
users_per_cluster:
  - 2
  - 2
sides: ["r", t]
surface_position: [0, 3e1, 20]
direct_link: true
"""


def with_bytes_changed(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        place, how = rng.randrange(len(data) + 1), rng.random()
        if how < 0.45:
            data[place : place + 1] = rng.randbytes(1)
        elif how < 0.85:
            place -= place % 4
            data[place : place + 4] = struct.pack("<I", rng.choice(NUMBERS))
        elif how < 0.95:
            start = rng.randrange(len(data) + 1)
            data[place : place + rng.choice([0, 8])] = data[start : start + rng.choice([0, 8, 64])]
        else:
            del data[place:]
    return bytes(data)


def with_words_changed(rng, data):
    for _ in range(rng.choice([1, 1, 2, 3])):
        # Headers are short lines, and would seldom be hit if each byte were as likely.
        lines = data.split(b"\n")
        index = rng.randrange(len(lines))
        line, place, how = lines[index], rng.randrange(len(lines[index]) + 1), rng.random()
        if how < 0.75:
            lines[index] = line[:place] + rng.choice(WORDS).encode() + line[place + rng.choice([0, 1, 3]) :]
        elif how < 0.95:
            lines[index : index + 1] = rng.choice([[], [line, line], [rng.choice(lines)]])
        else:
            lines[index] = with_bytes_changed(rng, line)
        data = b"\n".join(lines)
    return data


def with_a_member_changed(rng, data):
    """With a right checksum, so that the damage gets past the archive."""
    if rng.random() < 0.2:
        return with_bytes_changed(rng, data)
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(changed, "w") as copy:
        chosen = rng.choice([name for name in archive.namelist() if name.endswith((".npy", ".pkl"))])
        for name in archive.namelist():
            member = archive.read(name)
            if name == chosen:
                member = with_the_header_changed(rng, member) if ".npy" in name else with_bytes_changed(rng, member)
            copy.writestr(name, member)
    return changed.getvalue()


def with_the_header_changed(rng, data):
    if rng.random() < 0.3:
        return with_bytes_changed(rng, data)
    header = with_words_changed(rng, data[10:128].strip())
    return data[:8] + struct.pack("<H", len(header)) + header + data[128:]


def changed_and_packed(rng, data):
    """A v6 file as v7, with each variable packed after the damage."""
    variables, start = [], 128
    while start < len(data):
        end = start + 8 + struct.unpack_from("<I", data, start + 4)[0]
        variables.append(data[start:end])
        start = end
    chosen = rng.randrange(len(variables))
    variables[chosen] = with_bytes_changed(rng, variables[chosen])
    return data[:128] + b"".join(struct.pack("<II", 15, len(each)) + each for each in map(zlib.compress, variables))


def with_an_odd_array(rng, data):
    """A sound file in which some array has an unexpected shape, type or value."""
    arrays = dict(np.load(io.BytesIO(data)))
    for key in rng.sample([*arrays, "weight", "cascade", "cascaded", "time_share", "faults", "noise_watts"], 2):
        old = arrays.pop(key, np.ones(()))
        shape = rng.choice([old.shape, old.shape[::-1], [rng.choice([0, 1, 1, 2, 3, 4, 5]) for _ in "1234"]])
        shape = shape[rng.choice([0, 0, 1, 2, 4]) :]
        value = rng.choice(
            [0, 1, -1, 2**62, 0.5, 1e300, np.nan, np.inf, 1j, True, "", "r", "é", b"\xff", "{}", '{"bits": "x"}', None]
        )
        if rng.random() < 0.4:
            arrays[key] = old
        elif value is not None:
            arrays[key] = np.full(shape, value)
    changed = io.BytesIO()
    np.savez(changed, **arrays)
    return changed.getvalue()


def as_channels(**options):
    def read(path):
        with open_variables([path]) as variables:
            "\n".join(listing(variables)).encode()
        starnet.load_channels(path, tell=str.encode, **options)

    return read


def kinds(folder):
    """For each kind of input: a valid file, how to damage it, and how to read it."""
    scenario = starnet.Scenario(
        elements=5, antennas=2, cluster_centres=[(0, 25, 0), (0, 35, 0)], users_per_cluster=2, sides=[0, 1]
    )
    channels = scenario.replace(direct_link=True).draw(3)
    F, g = channels.F.numpy(), channels.g.numpy()
    starnet.save_channels(channels, own := folder / "own.npz")
    design = starnet.score(channels, np.full((3, 2, 2), 0.1), np.full((3, 2, 5), 0.5**0.5))
    starnet.save_solution(design, solution := folder / "solution.npz")
    save_network(NewtonNetwork(Architecture(layers=1, draft_layers=1, width=2)), checkpoint := folder / "weights.pt")
    np.save(folder / "cascade.npy", g[..., None] * F[:, None])
    nested = {"s": {"F": F, "note": "run 7"}, "A": Cell(g), "runs": Cell([{"rate": 0.1}] * 4)}
    v6, v73, pt = (write(folder, name, nested) for name in ("v6.mat", "v73.mat", "a.pt"))
    # h5py gives text a varying length, unlike MATLAB.
    with h5py.File(hdf5 := folder / "a.h5", "w") as file:
        file["F"], file["g"], file["side"] = F, g, "rrtt"
    read_nested = as_channels(map="F=s.F,g=A,min_rate=runs.rate", axes="F=BMN,g=KMB", **REST)
    flags = {
        "map": "F=s.F,g=A{1}+A(2),min_rate=runs(1).rate",
        "axes": "F=BMN,g=KM",
        "conjugate": "F,g",
        "clusters": "2",
    }
    flags |= {"side": "r", "p_max_watts": "1 W", "noise_dbm": "-90", "draws": "2"}
    texts = {
        "cascade.csv": 'run 7\n,a,b\n0,1e-6+2e-6i,(3e-6-1e-6j)\n1,.5e-6i,2e-6\n2,-1e-6 - 2e-6i,"1e-6"\n',
        "scenario.yaml": CONFIG,
        "flags.txt": "\n".join(flags.values()),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)

    def read_flags(path):
        starnet.load_channels(v6, **dict(zip(flags, path.read_text(errors="replace").split("\n"), strict=False)))

    def read_solution(path):
        starnet.verify(channels, starnet.load_solution(path))

    return {
        "mat v6": (v6, with_bytes_changed, read_nested),
        "mat v7": (v6, changed_and_packed, read_nested),
        "mat by Octave": (DATA / "kinds_v6.mat", with_bytes_changed, as_channels()),
        "mat v7.3": (v73, with_bytes_changed, read_nested),
        "HDF5": (hdf5, with_bytes_changed, as_channels(axes="F=BMN,g=BKM", **REST | {"side": None})),
        "Octave text": (DATA / "kinds_text.mat", with_words_changed, as_channels()),
        "CSV": (folder / "cascade.csv", with_words_changed, as_channels(**REST | {"cluster_labels": 1, "side": "r"})),
        "npy": (folder / "cascade.npy", with_the_header_changed, as_channels(**REST)),
        "npz": (own, with_a_member_changed, as_channels()),
        "pt": (pt, with_a_member_changed, read_nested),
        "checkpoint": (checkpoint, with_a_member_changed, starnet.load_network),
        "channel arrays": (own, with_an_odd_array, as_channels()),
        "solution arrays": (solution, with_an_odd_array, read_solution),
        "design arrays": (solution, with_an_odd_array, lambda path: load_design(path, channels)),
        "config": (folder / "scenario.yaml", with_words_changed, lambda path: load_config(path, starnet.Scenario)),
        "flags": (folder / "flags.txt", with_words_changed, read_flags),
    }


def outcome(read, path):
    try:
        read(path)
    except starnet.InputError:
        return "refused"
    except Exception as error:
        frame = [each for each in traceback.extract_tb(error.__traceback__) if "starnet" in each.filename][-1:]
        return f"{type(error).__name__} in {[(Path(each.filename).name, each.lineno) for each in frame]}"
    return "read"


def outcomes(kind, sample, damage, read, numbers, folder):
    """Each case's outcome. When a child dies, another takes over after that case."""
    path, data, found = folder / "case" / sample.name, sample.read_bytes(), []
    path.parent.mkdir(exist_ok=True)
    while len(found) < len(numbers):
        receiving, sending = os.pipe()
        if (child := os.fork()) == 0:
            for number in numbers[len(found) :]:
                path.write_bytes(damage(random.Random(f"{kind} {number}"), data))
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_FOR_A_CASE)
                if (result := outcome(read, path)) not in ("read", "refused"):
                    shutil.copy(path, folder / f"{kind} {number}{sample.suffix}")
                os.write(sending, f"{result}\n".encode())
            os._exit(0)
        os.close(sending)
        with os.fdopen(receiving) as lines:
            found += lines.read().splitlines()
        if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            shutil.copy(path, folder / f"{kind} {numbers[len(found)]}{sample.suffix}")
            found.append(f"the process ended with {status}")
    return found


def main(folder, cases, first=0, *chosen):
    folder, numbers = Path(folder), range(int(first), int(first) + int(cases))
    folder.mkdir(exist_ok=True)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    for kind, (sample, damage, read) in kinds(folder).items():
        if not chosen or kind in chosen:
            read(sample)
            counts = collections.Counter(outcomes(kind, sample, damage, read, numbers, folder))
            print(json.dumps({kind: counts}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
