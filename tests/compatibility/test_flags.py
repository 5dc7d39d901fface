"""The commands and flags of every release, as their help lists them."""

import re
import subprocess
import sys

import pytest

MODEL = "--solver X --model X --set X"
OUTPUT = "--out X --json --quiet -q"
RUN = f"{MODEL} --time-limit X {OUTPUT}"
STARTS = "--starts X --seed X --workers X --scheduler X"
COMMANDS = {
    "": "--version",
    "solve six-node": f"{RUN} {STARTS} --recheck X",
    "assign six-node": f"{RUN} --productions X --gap X",
    "reserve six-node": RUN,
    "optimize six-node": f"{RUN} {STARTS} --price-range X X --extra-spaces X --zone X",
    "validate six-node": f"{RUN} --mpec-solver X",
    "compare six-node town": f"{RUN} --repeats X",
    "scenarios study.toml": f"--solver X --set X --workers X --scheduler X {OUTPUT}",
    "report folder": "",
    "export six-node": f"{MODEL} --out X -o X --level X --productions X",
    "init folder": "--network X --demand X --nodes X --set X",
    "examples": "--json",
    "doctor": "--json",
    # Release 0.2.0 added this one.
    "certify six-node": f"{RUN} --gap X --starts X --seed X --workers X",
}
# Release 0.3.0 added these.
COMMANDS["optimize six-node"] += " --projects X --budget X"
COMMANDS["compare six-node town"] += " --workers X --scheduler X"
COMMANDS["export six-node"] += " --paths X"


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_flags_and_their_number_of_values(command):
    line = [sys.executable, "-m", "netcap_pyomo", *command.split(), "--help"]
    shown = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    listed = {
        flag: len(values.split())
        for flags, values in re.findall(r"^  ((?:-\S+, )*-\S+)((?: \S+)*)", shown, re.MULTILINE)
        for flag in flags.split(", ")
    }
    frozen = re.findall(r"(-\S+)((?: X)*)", f"{COMMANDS[command]} --help -h")
    assert {flag: listed.get(flag) for flag, _ in frozen} == {f: x.count("X") for f, x in frozen}
