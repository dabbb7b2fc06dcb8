nodes: [a, b, c, d]
links:
  - {a: a, b: b}
  - {a: b, b: c}
  - {a: c, b: d}
  - {a: d, b: a}
bfd: {interval: 300}
fast-reroute: true
trees:
  - {name: tv, ingress: a, group: 239.1.1.1, dynamic: true}
  - {name: range, ingress: all, group: 237.0.0.0/8, dynamic: true}
