"""Result files of format 1, which hold singular triplets, in the terms of today's format."""
from __future__ import annotations

import h5py

from .saved import Tree


def layout_of_format_1(old: Tree, group: h5py.Group) -> Tree:
    sigma, residuals = group["sigma"][:].tolist(), group["residual"][:].tolist()
    triplets = [{"sigma": value, "residual": residual} for value, residual in zip(sigma, residuals)]
    series: list[Tree] = []
    functions: list[Tree] = []
    for end in "initial", "final":
        is_list, first = old[end]["is_list"], len(functions)
        for member, fields in enumerate(old[end]["functions"]):
            indices = range(len(series), len(series) + len(fields))
            series += [field | {"count": len(triplets)} for field in fields]
            functions += [{"name": f"{end}_{member}" if is_list else end, "fields": [[index, place] for index in indices]}
                          for place in range(len(triplets))]
        for place, triplet in enumerate(triplets):
            members = [{"function": index} for index in range(first + place, len(functions), len(triplets))]
            triplet[end] = members if is_list else members[0]
    contents = {"triplets": [{"class": "Triplet", "contents": triplet} for triplet in triplets],
                "products": int(group.attrs["products"])}
    return {"meshes": old["meshes"], "series": series, "functions": functions,
            "result": {"class": "GSTResult", "contents": contents}}
