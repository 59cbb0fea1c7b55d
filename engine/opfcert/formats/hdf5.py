"""What an HDF5 file must be like before any of its arrays is read."""

import h5py

from opfcert.errors import InputError
from opfcert.formats.files import MAX_PARTS, require_count, require_size


def require_self_contained(file: h5py.File) -> None:
    """Links and external storage could reach into other files."""
    names: list[str] = []
    outside = file.visititems_links(
        lambda name, link: names.append(name) if isinstance(link, h5py.HardLink) else name
    )
    if outside:
        raise InputError(f"the numbers {outside!r} are stored in another file")
    require_count(len(names), MAX_PARTS, "it", "arrays and groups")
    linked = [name for name in names if h5py.h5o.get_info(file[name].id).rc > 1]
    if linked:
        name = linked[0]
        raise InputError(f"the numbers {name!r} are linked from two places")
    datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
    for name, dataset in datasets.items():
        if dataset.external or dataset.is_virtual:
            raise InputError(f"the numbers {name!r} are stored in another file")
    require_size(sum(8 * (dataset.size or 0) for dataset in datasets.values()), "it, in memory,")
