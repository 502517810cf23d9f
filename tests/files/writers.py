"""Files as other programs write them. A dict is a struct or a group, and a `Cell` is a cell or a list."""

import h5py
import numpy as np
import scipy.io
import torch


class Cell(list):
    pass


def write_v73(path, arrays):
    """HDF5 as MATLAB lays it out: a 512-byte header, reversed axes, compound complex numbers, UTF-16 text."""

    def references(group, name, values):
        pool = file.require_group("#refs#")
        links = [
            [put(pool, f"{group.name}{name}{index}".replace("/", "_"), each).ref] for index, each in enumerate(values)
        ]
        return group.create_dataset(name, data=links, dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), b"struct"
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, Cell) and isinstance(value[0], dict):
            node, kind = group.create_group(name), b"struct"
            for field in value[0]:
                references(node, field, [record[field] for record in value])
        elif isinstance(value, Cell):
            node, kind = references(group, name, value), b"cell"
        else:
            text = np.asarray(value).dtype.kind == "U"
            array = np.atleast_2d([[ord(c) for c in row] for row in np.atleast_1d(value)] if text else value).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            node, kind = group.create_dataset(name, data=array, compression="gzip"), b"char" if text else b"double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_v7(path, arrays, do_compression=True):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(item) for name, item in value.items()}
        if not isinstance(value, Cell):
            return value
        if isinstance(value[0], dict):
            return np.array([tuple(record.values()) for record in value], [(field, object) for field in value[0]])
        cell = np.empty(len(value), object)
        for index, item in enumerate(value):
            cell[index] = convert(item)
        return cell

    scipy.io.savemat(path, convert(arrays), do_compression=do_compression)


def write_hdf5(path, arrays):
    def put(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(path, "w") as file:
        put(file, arrays)


def write_torch(path, arrays):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(item) for name, item in value.items()}
        if isinstance(value, Cell):
            return [convert(item) for item in value]
        return value if np.asarray(value).dtype.kind == "U" else torch.tensor(np.array(value))

    torch.save(convert(arrays), path)


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.mat": scipy.io.savemat,
    "v73.mat": write_v73,
    "a.pt": write_torch,
    "a.h5": write_hdf5,
}
NESTING = {
    "v6.mat": lambda path, arrays: write_v7(path, arrays, do_compression=False),
    "v7.mat": write_v7,
    "v73.mat": write_v73,
    "a.pt": write_torch,
}


def write(folder, name, arrays):
    (WRITERS | NESTING)[name](folder / name, arrays)
    return folder / name


def assert_same(one, other):
    for key, value in vars(one).items():
        twin = getattr(other, key)
        assert torch.equal(value, twin) if isinstance(value, torch.Tensor) else value == twin, key
