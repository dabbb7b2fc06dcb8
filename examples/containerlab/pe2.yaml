# The egress: it delivers every flow that reaches it to eth2.
mrh:
  node:
    config: {name: pe2, index: 3, address: "2001:db8::3"}
  interfaces:
    interface:
      - {name: eth1, config: {role: core, may-be-absent: true}}
      - {name: eth2, config: {role: customer, may-be-absent: true}}
  links:
    link:
      - {number: 1, config: {interface: eth1, neighbor-address: "2001:db8::2", neighbor-index: 2}}
      - {number: 2, config: {type: local}}
