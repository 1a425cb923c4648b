# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# The mean time to reach a purity, as in Phil. Trans. R. Soc. A, doi:10.1098/rsta.2011.0516.
# With a = artanh √purity, it is a tanh a under one detector, and (a coth 2a - 1/2) / 2 under three.
# So three detectors are twice as fast in the limit. Running this config runs statistics.py.
studies:
  - name: first-passage
    kind: statistic
    function: config/examples/statistics.py:first_passage
    parameters: {purity: [0.5, 0.7, 0.9, 0.99]}
    sweep: {detectors: [[uz], [ux, uy, uz]]}
    simulate: {t_max: 25}
    target_stderr: 0.01
