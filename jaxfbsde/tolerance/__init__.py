"""`solve_to`, which repeats the stages of the pipeline until the bar meets a tolerance."""
