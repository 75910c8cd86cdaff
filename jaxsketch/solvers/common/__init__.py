"""What all solvers share: problems, options, results, derivatives and progress."""
