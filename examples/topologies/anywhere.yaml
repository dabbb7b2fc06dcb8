# Any host may send to any group, and a group goes only to the sites that have joined it.
#
#   sudo mrh-nos lab up examples/topologies/anywhere.yaml
nodes: [paris, brussels, cologne, frankfurt, strasbourg]

links:
  - {a: paris, b: brussels}
  - {a: brussels, b: cologne}
  - {a: cologne, b: frankfurt}
  - {a: frankfurt, b: strasbourg}
  - {a: strasbourg, b: paris}

trees:
  - {name: everything, ingress: all, group: 239.0.0.0/8, dynamic: true}
  - {name: everything6, ingress: all, group: "ff00::/8", dynamic: true}
