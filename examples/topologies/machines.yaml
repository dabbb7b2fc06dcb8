# Three real machines in a row, each running `mrh-nos run`. Put in your own
# addresses, interfaces and gNMI targets, and configure them with `mrh-nos apply`.
# docs/guides/one-file.md has the steps.
#
#   sender -- eth2 [pe1] eth1 -- eth1 [p1] eth2 -- eth1 [pe2] eth2 -- receivers
nodes:
  - name: pe1
    address: "2001:db8::1"
    gnmi: 192.0.2.1:9339
    customer-interfaces: [eth2]
  - name: p1
    role: transit
    address: "2001:db8::2"
    gnmi: 192.0.2.2:9339
  - name: pe2
    address: "2001:db8::3"
    gnmi: 192.0.2.3:9339
    customer-interfaces: [eth2]
    membership: true # deliver a group only while a host has joined it

links:
  - {a: pe1, a-interface: eth1, b: p1, b-interface: eth1}
  - {a: p1, a-interface: eth2, b: pe2, b-interface: eth1}

trees:
  - {name: tv, ingress: pe1, group: 239.1.1.1, egresses: [pe2]}
