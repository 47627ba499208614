"""Configure Sphinx, which `make docs` runs on the root of the repository."""

from importlib.metadata import version as installed_version

project = "bulkfit"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# The pages stay where they are, so that their links work in the repository as well as in the site.
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*"]
myst_heading_anchors = 3

autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException, OSError, object",  # from any base class but these
    "special-members": "__call__",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in a user's words
default_role = "code"
napoleon_use_ivar = True

html_theme = "furo"
