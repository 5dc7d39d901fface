import ast
from pathlib import Path

import networkx as nx

import netcap_pyomo

PACKAGE = Path(netcap_pyomo.__file__).parent
LAYERS = [
    *("arrays", "errors", "resources", "disk", "run_lock", "control", "parallel"),
    *("remembering", "scripts"),
    *("examples", "tables", "case", "io"),
    *(
        "search_settings",
        "profiles",
        "nlp",
        "formulation",
        "equilibrium",
        "capacity",
        "results",
        "runs",
    ),
    *("studies", "report", "", "cli", "__main__"),
]


def import_graph(package):
    """File to file, with the imports inside functions and those for type checking."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
        if {"stock", "suite"}.isdisjoint(path.relative_to(package).parts)
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    graph = nx.DiGraph()
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                targets = [target if target in files else node.module for target in inner]
            graph.add_edges_from((name, target) for target in targets if target in files)
    return graph


def layer(module):
    return f"{module}.".split(".")[1]


def test_no_two_files_import_each_other():
    circles = nx.strongly_connected_components(import_graph(PACKAGE))
    assert [sorted(part) for part in circles if len(part) > 1] == []


def folder_circles(graph):
    """Circles among the files and subfolders of each folder, with a subfolder as one node."""
    siblings = nx.DiGraph()
    for file, imported in graph.edges:
        ours, theirs = file.split("."), imported.split(".")
        for depth in range(1, min(len(ours), len(theirs)) + 1):
            if ours[:depth] != theirs[:depth]:
                siblings.add_edge(".".join(ours[:depth]), ".".join(theirs[:depth]))
                break
    return [sorted(part) for part in nx.strongly_connected_components(siblings) if len(part) > 1]


def test_no_folders_import_each_other_at_any_depth():
    assert folder_circles(import_graph(PACKAGE)) == []


def test_a_circle_through_different_files_of_a_folder_counts():
    graph = nx.DiGraph([("p.q.sab.a", "p.q.methods"), ("p.q.methods", "p.q.sab.b")])
    assert folder_circles(graph) == [["p.q.methods", "p.q.sab"]]


def test_sab_sees_the_problem_through_its_interface_alone():
    allowed = ("interface", "plan", "search", "sab")
    for file, imported in import_graph(PACKAGE).edges:
        if file.startswith("netcap_pyomo.capacity.sab"):
            assert layer(imported) not in ("equilibrium", "case"), f"{file}: {imported}"
            assert layer(imported) != "capacity" or imported.split(".")[2] in allowed, file
    for path in (PACKAGE / "capacity" / "sab").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not read & {"equilibrium", "case", "statement", "sensitivity"}, path


def test_an_import_inside_a_function_counts(tmp_path):
    (tmp_path / "p").mkdir()
    (tmp_path / "p" / "a.py").write_text("from p import b")
    (tmp_path / "p" / "b.py").write_text("def f():\n    from p.a import x")
    assert set(import_graph(tmp_path / "p").edges) == {("p.a", "p.b"), ("p.b", "p.a")}


def test_imports_run_one_way():
    for file, imported in import_graph(PACKAGE).edges:
        assert LAYERS.index(layer(imported)) <= LAYERS.index(layer(file)), f"{file}: {imported}"


def test_the_lower_levels_solvers_share_only_what_is_separable():
    def folder(module):
        return f"{module}..".split(".")[2] if layer(module) == "equilibrium" else ""

    solvers = {"convex", "evans", "dial"}
    for file, imported in import_graph(PACKAGE).edges:
        if folder(imported) in solvers:
            assert folder(file) == folder(imported), f"{file}: {imported}"
        if folder(imported) == "separable":
            assert folder(file) in ("separable", "evans", "dial"), f"{file}: {imported}"


def test_tables_and_nlp_know_nothing_of_traffic():
    for file, imported in import_graph(PACKAGE).edges:
        if layer(file) in ("tables", "nlp", "scripts"):
            assert layer(imported) in (layer(file), "arrays", "errors"), f"{file}: {imported}"


def test_every_public_name_exists_and_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "python-api.md").read_text("utf-8")
    for name in netcap_pyomo.__all__:
        assert getattr(netcap_pyomo, name) is not None
        assert f"`{name}" in manual
