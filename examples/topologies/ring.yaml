# Five edge nodes in a ring, so that any one link may fail.
#
#   sudo mrh-nos lab up examples/topologies/ring.yaml
nodes: [paris, brussels, cologne, frankfurt, strasbourg]

links:
  - {a: paris, b: brussels}
  - {a: brussels, b: cologne}
  - {a: cologne, b: frankfurt}
  - {a: frankfurt, b: strasbourg}
  - {a: strasbourg, b: paris}

trees:
  # The ingress adds a node to the egresses when one of its hosts joins the
  # group, and takes it out when the last one leaves.
  - {name: tv, ingress: paris, group: 239.1.1.1, dynamic: true}
