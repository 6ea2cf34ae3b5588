"""One IMOD model, or a folder with one for each tomogram, as picks."""

import os
from collections import defaultdict

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import FileFault, faults_named, uncompressed_name
from aspire_orbit.storage.imod.grid import to_voxels
from aspire_orbit.storage.imod.model import CLOSED, SCATTERED, Model, ModelObject, read_model
from aspire_orbit.storage.lists.checking import Options
from aspire_orbit.storage.lists.plain_listing import VOLUME_SUFFIXES
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.picks.other_formats import Picks, converted
from aspire_orbit.storage.star.table import table_of
from aspire_orbit.storage.tomograms.choosing import Chooser
from aspire_orbit.storage.tomograms.finding import files_in
from aspire_orbit.storage.tomograms.naming import NameIndex, stem

_SUFFIX = ".mod"
_Chosen = dict[Model, ModelObject]


def read_imod(path: str, options: Options) -> Picks | None:
    """The points of one object. None if `path` is neither a model nor a folder of them."""
    if not (paths := _model_paths(path, options)):
        return None
    models = []
    for each in paths:
        with faults_named(each):
            models.append(read_model(each))
    path = os.path.normpath(path)
    star = StarInput(path, [], table_of("particles", {}), 0, files=[*map(os.path.abspath, paths)])
    chosen = _choose(models, options.object, star)
    names = [stem(model.path) for model in chosen]
    if len(set(names)) < len(names):
        raise FileFault(f"has two models named {max(names, key=names.count)}. Remove one")
    folder, is_alone = os.path.dirname(star.files[0]), not os.path.isdir(path)
    near = [folder, os.path.join(folder, "tomograms"), os.path.join(folder, "..", "tomograms")]
    chooser = Chooser(star, names, options.tomograms, options.data_folder, near)
    places, notes = [], defaultdict(list)
    for name, (model, one) in zip(names, chosen.items(), strict=True):
        try:
            size = np.array(chooser.open(name, 0, is_alone).files.shape[::-1])
        except InputError:  # Reported with its rows, when the picks are opened.
            size = model.size
        voxels, note = to_voxels(model, one.points, size)
        places.append(voxels)
        notes[note].append(model)
    star.warnings += [f"{_named(alike)} {note}." for note, alike in notes.items() if note]
    counts = [len(each) for each in places]
    star.listed_rows = sum(counts)
    tomograms = None if is_alone else np.repeat(names, counts).tolist()
    tags = [str(number + 1) for count in counts for number in range(count)]
    picks = converted(star, tomograms, tags, np.concatenate(places), [], {})
    picks.finder = chooser
    return picks


def _model_paths(path: str, options: Options) -> list[str]:
    """A stray model does not make a folder of boxes one of models."""
    if not os.path.isdir(path):
        return [path] * uncompressed_name(path).endswith(_SUFFIX)
    models = files_in(path, _SUFFIX)
    volumes = files_in(path, *VOLUME_SUFFIXES) if models else []
    if not volumes or options.tomograms or options.object:
        return models
    index = NameIndex(volumes)
    return models if any(index.has(stem(each)) for each in models) else []


def _choose(models: list[Model], wanted: str | None, star: StarInput) -> _Chosen:
    """The object of each model that has it."""
    held = ", ".join(dict.fromkeys(str(one) for model in models for one in model.objects))
    if not held:
        raise FileFault("has no contour with a point. Give a model with picks")
    advice = f"Give --object with the number or the name of one of: {held}"
    if wanted is None:
        has_scattered = any(one.kind == SCATTERED for model in models for one in model.objects)
        found = {
            model: [one for one in model.objects if one.kind == SCATTERED or not has_scattered]
            for model in models
        }
    else:
        found = {model: _called(wanted, model) for model in models}
    chosen = {model: objects[0] for model, objects in found.items() if objects}
    names = {one.name.casefold() for one in chosen.values()} - {""}
    if not chosen:
        raise FileFault(f"has no points in an object {wanted}. {advice}")
    if any(len(objects) > 1 for objects in found.values()) or (wanted is None and len(names) > 1):
        raise FileFault(f"has several objects{f' named {wanted}' if wanted else ''}. {advice}")
    if wanted is None and any(one.kind == CLOSED for one in chosen.values()):
        raise FileFault(f"has {CLOSED}, which are outlines, unless each point is a pick. {advice}")
    if len(names) > 1:
        star.warnings.append(
            f"Object {wanted} of {star.name} has several names: {', '.join(sorted(names))}."
        )
    if wanted is None and any(len(model.objects) > len(found[model]) for model in models):
        star.warnings.append(f"Only the {SCATTERED} of {star.name} are used. {advice}.")
    if lines := [model for model, one in chosen.items() if one.kind != SCATTERED]:
        star.warnings.append(
            f"{_named(lines)} has {chosen[lines[0]].kind}. Each of their points is taken as a "
            "pick, and none are added between them."
        )
    if idle := [model for model in models if model not in chosen]:
        star.warnings.append(f"{_named(idle)} has no such points, and gives no picks.")
    return chosen


def _called(wanted: str, model: Model) -> list[ModelObject]:
    if wanted.isdecimal():
        return [one for one in model.objects if str(one.number) == wanted.lstrip("0")]
    return [one for one in model.objects if one.name.casefold() == wanted.casefold()]


def _named(models: list[Model]) -> str:
    return models[0].path + f" (like {len(models) - 1:,} more)" * (len(models) > 1)
