# Receivers that run no mrh-nos. The node before each takes the header off.
#
#   mrh-nos trace examples/topologies/clients.yaml --tree tv
nodes:
  - {name: headend}
  - {name: access, role: transit}
  - {name: office}
  # Gets the multicast datagram as it was sent.
  - {name: set-top-box, role: client, receives: bare}
  # Gets the datagram inside plain IPv6 to its own address.
  - {name: recorder, role: client, receives: unicast, address: "2001:db8::50"}

links:
  - {a: headend, b: access}
  - {a: access, b: office}
  - {a: access, b: set-top-box}
  - {a: access, b: recorder}

trees:
  - {name: tv, ingress: headend, group: 232.1.1.1, scheme: adaptive, egresses: [office, set-top-box, recorder]}
