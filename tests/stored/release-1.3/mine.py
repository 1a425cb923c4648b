def final_z(run):
    return run.states[:, -1, 2]
