import ast
from pathlib import Path

import netcap_pyomo

PACKAGE = Path(netcap_pyomo.__file__).parent
LAYERS = [
    *("arrays", "errors", "resources", "control", "parallel", "examples", "tables"),
    *("case", "io"),
    *("profiles", "nlp", "formulation", "equilibrium", "capacity", "results", "runs"),
    *("studies", "report", "cli", "__main__", "__init__"),
]


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["netcap_pyomo"] and len(parts) > 1 and own != "stock":
                assert LAYERS.index(parts[1]) <= LAYERS.index(own), f"{path} imports {node.module}"


def test_every_public_name_exists_and_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "python-api.md").read_text("utf-8")
    for name in netcap_pyomo.__all__:
        assert getattr(netcap_pyomo, name) is not None
        assert f"`{name}" in manual
