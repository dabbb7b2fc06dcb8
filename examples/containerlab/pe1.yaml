# The ingress: it sends 239.1.1.1 to pe2.
mrh:
  node:
    config: {name: pe1, index: 1, address: "2001:db8::1"}
  interfaces:
    interface:
      - {name: eth1, config: {role: core, may-be-absent: true}}
      - {name: eth2, config: {role: customer, may-be-absent: true}}
  links:
    link:
      - {number: 1, config: {interface: eth1, neighbor-address: "2001:db8::2", neighbor-index: 2}}
      - {number: 2, config: {type: local}}
  nift:
    entry:
      - {index: 3, config: {next-hop-address: "2001:db8::2", next-hop-index: 2}}
  # Only an ingress needs the domain and trees.
  domain:
    nodes:
      node:
        - name: pe1
          config: {index: 1, local-link: 2}
          links:
            link:
              - {number: 1, config: {neighbor: p1}}
        - name: p1
          config: {index: 2, role: transit}
          links:
            link:
              - {number: 1, config: {neighbor: pe1, type: egress}}
              - {number: 2, config: {neighbor: pe2, type: egress}}
        - name: pe2
          config: {index: 3, local-link: 2}
          links:
            link:
              - {number: 1, config: {neighbor: p1}}
  trees:
    tree:
      - {name: tv, config: {group: 239.1.1.1, egresses: [pe2]}}
