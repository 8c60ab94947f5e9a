"""The methods, a file for each, and their registry."""

from . import gom, lca, refine, rmk, sck, transitions

METHODS = {
    module.METHOD.name: module.METHOD for module in (sck, rmk, refine, lca, gom, transitions)
}
