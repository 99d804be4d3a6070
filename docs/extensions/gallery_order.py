"""The order of the gallery."""

from sphinx_gallery.sorting import FileNameSortKey


class TutorialsFirst(FileNameSortKey):
    """Sort the examples by file name, with those that are run before those that are only shown."""

    def __call__(self, filename: str) -> tuple[bool, str]:
        """Give the key of a file."""
        return not filename.startswith("plot_"), filename
