# A damped spring, m u'' + mu u' + k u = 0; fix one parameter, since only their ratios matter
name: oscillator
compartments: [u, v]
parameters:
  m: {search: [0.1, 10]}
  mu: {search: [0.1, 30]}
  k: {search: [1, 1000]}
equations:
  u: v
  v: -(mu * v + k * u) / m
labels: {u: the displacement, v: the velocity, m: the mass, mu: the damping, k: the stiffness}
example:
  initial: {u: 1}
  parameters: {m: 1, mu: 4, k: 200}
