"""Settings of the site. `make docs` builds it into build/site."""

import sys
from pathlib import Path

from adhmm_sklearn import __version__

ROOT = Path(__file__).parents[1]
# The tutorials import the simulations that lie beside them.
sys.path[:0] = [str(ROOT / "docs/extensions"), str(ROOT / "examples")]

project = "adhmm-sklearn"
release = version = __version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    # Those of docs/extensions:
    "offline",
    "public_names",
    "repository_links",
]

myst_heading_anchors = 6
smartquotes = False  # "auto" is a value to be typed

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
maximum_signature_line_length = 90
numpydoc_show_class_members = False
numpydoc_use_plots = True
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/gallery",
    "within_subsection_order": "gallery_order.TutorialsFirst",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,  # that page loads scripts from the network
}

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
