"""Linear and quadratic programs, over HiGHS, OSQP and PIQP."""
