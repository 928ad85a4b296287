"""What an ingest understood, in words."""

from osdl.data.shards.manifest import Manifest

_MOST_FILES_NAMED = 3


def describe(manifest: Manifest) -> str:
    understood = manifest.understood
    marked = " (synthetic: generated, not real ratings)" if manifest.synthetic else ""
    lines = [
        f"{manifest.name}{marked}: {manifest.users:,} users, {manifest.items:,} items, {manifest.ratings:,} ratings"
    ]
    alike: dict[tuple[str, str, str], list[str]] = {}
    for source in [] if manifest.synthetic else understood.get("sources", []):
        columns = ", ".join(f"{role} = {column}" for role, column in source["columns"].items())
        alike.setdefault((source["form"], source["layout"], columns), []).append(source["name"])
    for (form, layout, columns), names in alike.items():
        lines += [f"  read:     {_some(names)} ({form})", f"  layout:   {layout}", f"  columns:  {columns}"]
    seen = "{:g} to {:g}".format(*manifest.rating_range)
    scale = "{:g} to {:g} as given, with ratings from ".format(*manifest.scale) if manifest.scale else ""
    dropped = ", ".join(f"{count:,} {what}" for what, count in understood.get("dropped", {}).items())
    sizes = ", ".join(f"{size:,} {split}" for split, size in manifest.splits.items())
    lines += [
        f"  scale:    {scale}{seen}",
        f"  dropped:  {dropped or 'nothing'}",
        f"  split:    {sizes} (seed {manifest.seed})",
        *(f"  note:     {note}" for note in understood.get("notes", [])),
    ]
    return "\n".join(lines)


def _some(names: list[str]) -> str:
    rest = len(names) - _MOST_FILES_NAMED
    return ", ".join(names[:_MOST_FILES_NAMED]) + (f" and {rest} more" if rest > 0 else "")
