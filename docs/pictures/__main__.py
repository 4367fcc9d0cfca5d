"""Draw the gallery's pictures. Each is named for the variable that holds its axes."""

from docs.pictures import FOLDER, run

names = run(FOLDER.parent / "gallery.md")
for name in ("stability", "krylov", "traces", "power"):
    names[name].figure.savefig(FOLDER / f"{name}.png", dpi=100)
