"""Stands in for an `ipopt` program older than 3.14, with POUNCE behind it.

Its command line takes only the keywords that `ipopt -=` lists in 3.13.2. The variable
STRICT_ENDING, as `CODE:EXIT line`, makes it report that ending for any problem.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

KEYWORDS = """
acceptable_compl_inf_tol acceptable_constr_viol_tol acceptable_dual_inf_tol acceptable_tol
alpha_for_y bound_frac bound_mult_init_val bound_push bound_relax_factor compl_inf_tol
constr_mult_init_max constr_viol_tol diverging_iterates_tol dual_inf_tol expect_infeasible_problem
file_print_level halt_on_ampl_error hessian_approximation honor_original_bounds
linear_scaling_on_demand linear_solver linear_system_scaling ma27_pivtol ma27_pivtolmax
ma57_pivot_order ma57_pivtol ma57_pivtolmax max_cpu_time max_iter max_refinement_steps max_soc maxit
min_refinement_steps mu_init mu_max mu_oracle mu_strategy nlp_scaling_max_gradient
nlp_scaling_method obj_scaling_factor option_file_name outlev output_file pardiso_matching_strategy
print_level print_options_documentation print_user_options required_infeasibility_reduction
slack_bound_frac slack_bound_push tol wantsol warm_start_bound_push warm_start_init_point
warm_start_mult_bound_push watchdog_shortened_iter_trigger wsmp_num_threads wsmp_pivtol
wsmp_pivtolmax wsmp_scaling
"""


def main(pounce, *arguments):
    if arguments == ("-v",):
        print("Strict stand-in 3.13")
        return 0
    problem, _, *options = arguments
    for option in options:
        if (key := option.partition("=")[0]) not in KEYWORDS.split():
            print(f'Unknown keyword "{key}"')
            return 1
    options = [option for option in options if not option.startswith(("halt_on", "wantsol"))]
    ran = subprocess.run([pounce, problem, "-AMPL", *options], stdout=subprocess.PIPE, text=True)
    log, solution = ran.stdout, Path(problem).with_suffix(".sol")
    if ending := os.environ.get("STRICT_ENDING"):
        code, words = ending.split(":")
        solution.write_text(re.sub(r"objno 0 \d+", f"objno 0 {code}", solution.read_text()))
        log = re.sub("EXIT: .*", f"EXIT: {words}", log)
    print(log)
    return ran.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
