"""Any Pyomo model to arrays, IPOPT or HiGHS, with exact derivatives. It knows no traffic."""
