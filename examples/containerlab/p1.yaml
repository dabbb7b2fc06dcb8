# The transit router: it knows no tree.
mrh:
  node:
    config: {name: p1, index: 2, address: "2001:db8::2"}
  interfaces:
    interface:
      - {name: eth1, config: {role: core, may-be-absent: true}}
      - {name: eth2, config: {role: core, may-be-absent: true}}
  links:
    link:
      - {number: 1, config: {type: egress, interface: eth1, neighbor-address: "2001:db8::1", neighbor-index: 1}}
      - {number: 2, config: {type: egress, interface: eth2, neighbor-address: "2001:db8::3", neighbor-index: 3}}
  nift:
    entry:
      - {index: 1, config: {next-hop-address: "2001:db8::1", next-hop-index: 1}}
      - {index: 3, config: {next-hop-address: "2001:db8::3", next-hop-index: 3}}
