# yaml-language-server: $schema=../../workflow/schemas/config.schema.json
# How well must a filter know the efficiency? The answer gives the range that costs less than 0.01.
studies:
  - name: wrong-eta
    kind: binned
    eta: 0.5
    assumed: {eta: [0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1]}
    algorithm: [bayes_vector, kalman]
    delta_t: 0.05
