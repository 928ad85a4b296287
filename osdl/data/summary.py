"""What an ingest understood, in words."""

from osdl.core.tables.feedback import EVENTS
from osdl.data.shards.manifest import Manifest

_MOST_FILES_NAMED = 3


def describe(manifest: Manifest) -> str:
    understood = manifest.understood
    marked = " (synthetic: generated, not real ratings)" if manifest.synthetic else ""
    counts = f"{manifest.users:,} users, {manifest.items:,} items, {manifest.ratings:,} {manifest.feedback}"
    lines = [f"{manifest.name}{marked}: {counts}"]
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
        f"  weights:  {seen}" if manifest.feedback == EVENTS else f"  scale:    {scale}{seen}",
        f"  dropped:  {dropped or 'nothing'}",
        f"  split:    {sizes} ({_method(manifest)})",
        *([f"  target:   {', '.join(manifest.target)}"] if manifest.target else []),
        *_unseen(manifest),
        *(f"  features: {each.rows:,} rows about {role}s" for role, each in manifest.facts.items()),
        *(f"  note:     {note}" for note in understood.get("notes", [])),
    ]
    return "\n".join(lines)


def _method(manifest: Manifest) -> str:
    splitting = manifest.splitting
    starts = ", ".join(f"{split} from {moment}" for split, moment in splitting.get("starts", {}).items())
    method = {
        "random": f"seed {manifest.seed}",
        "time": f"by time: {starts}",
        "user-time": "each user's latest are held out",
        "given": "as given",
    }[splitting["method"]]
    return f"test as given; {method}" if splitting["given"] == ["test"] else method


def _unseen(manifest: Manifest) -> list[str]:
    if not (unseen := manifest.unseen):
        return []
    row = manifest.feedback.removesuffix("s")
    if not unseen["either"]:
        return [f"  unseen:   none; every test {row}'s user and item have training {row}s"]
    return [
        f"  unseen:   {unseen['either']:,} test {row}s ({unseen['either'] / manifest.splits['test']:.1%}) have a user "
        f"({unseen['user']:,}) or an item ({unseen['item']:,}) with no training {row}"
    ]


def _some(names: list[str]) -> str:
    rest = len(names) - _MOST_FILES_NAMED
    return ", ".join(names[:_MOST_FILES_NAMED]) + (f" and {rest} more" if rest > 0 else "")
