"""Studies. Each kind is a package with three functions, which run in different processes:

plan.plan(study, seed)         yields the jobs
run.run(spec)                  turns one job into a part
summary.merge(study, results)  turns the parts into tables
"""
