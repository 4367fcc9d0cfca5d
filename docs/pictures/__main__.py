"""Draw the manual's pictures again. The gallery's are named for the variables of their axes."""

from docs.pictures import FOLDER, run

gallery = run(FOLDER.parent / "gallery.md")
for name in ("stability", "krylov", "traces", "power"):
    gallery[name].figure.savefig(FOLDER / f"{name}.png", dpi=100)
run(FOLDER.parent / "gaussian-processes.md")["figure"].savefig(FOLDER / "gaussian-process.png")
