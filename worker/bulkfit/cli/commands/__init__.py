"""The commands of `bulkfit`. The docstring of a command is its `--help`.

    fit, submit                   fit_submit.py
    rolling                       rolling_fit.py
    jobs, status, cancel, retry   job_control.py
    results, plot, report         show_results.py
    predict, invert, residuals    evaluation.py
    delete, prune, adopt          cleanup.py
    worker                        run_worker.py
    metrics                       monitoring.py
    completion                    completion.py

Every run imports all of these modules, so a command imports heavy libraries inside its function.
A command that returns an integer exits with that status.
"""
