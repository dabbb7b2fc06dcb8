# Every config leaf of the model, none at its default.
mrh:
  node:
    config: {name: PE1, index: 1, address: "2001:db8::1", max-link-number: 16, cache-size: 0, core-mtu: 1400, nift-from-routes: true, local-interface: mrh0, sender-rate: 20 Mbit/s}
    fast-reroute:
      config: {enabled: true, scheme: adaptive, fallback-scheme: rbs, header-budget: 32}
    discovery:
      config: {enabled: true}
      bfd: {config: {enabled: true, interval: 50, multiplier: 5}}
  peering:
    config: {accept: true, port: 4000}
    peers: {peer: [{address: "hub.example.net:4001"}]}
  interfaces:
    interface:
      - name: core0
        config: {role: core, may-be-absent: true, cost: 7, drained: true}
      - name: lan0
        config: {role: customer, accept-ttl-1: true, sender-rate: unlimited, upstream: true, router-discovery: false}
        boundary:
          send: {config: {allowed: false, groups: [239.1.0.0/16], sources: [192.0.2.1]}}
          join: {config: {allowed: false, groups: ["ff3e::/16"], sources: [192.0.2.0/24]}}
        election: {config: {enabled: false}}
        membership:
          config: {enabled: true, query-interval: 60, query-response-interval: 5000, last-member-query-interval: 500, fast-leave: true}
          static-joins:
            static-join:
              - {group: 232.1.1.10, config: {sources: [192.0.2.1]}}
              - {group: 232.1.1.9}
  links:
    link:
      - {number: 10, config: {type: local}}
      - number: 2
        config: {type: egress, interface: core0, neighbor-address: "fe80::2", neighbor-index: 2, drained: true, encapsulation: unicast}
        bfd: {config: {enabled: true, interval: 20, multiplier: 4}}
  nift:
    entry:
      - {index: 3, config: {next-hop-address: "fe80::2", next-hop-index: 2, link: 2}}
  schemes:
    scheme:
      - name: other
        config:
          enabled: false
          plugin: vendor
          kernel-forwarder: "off"
          sha256: 0000000000000000000000000000000000000000000000000000000000000001
          routing-type: 253
          header-budget: 128
        options:
          option: [{name: width, config: {value: 007}}]
  domain:
    nodes:
      node:
        - name: PE1
          config: {index: 1, address: "2001:db8::1", local-link: 10, split-link: 11, max-link-number: 16}
          links:
            link: [{number: 2, config: {neighbor: P1, type: egress, cost: 5, enabled: false}}]
        - {name: P1, config: {index: 2, role: transit}}
        - {name: Zürich, config: {index: 3, role: client}}
  trees:
    tree:
      - {name: radio, config: {group: "ff3e::/96", disjoint-from: tv}}
      - name: tv
        config: {group: 232.1.1.1, source: 192.0.2.1, scheme: rbs, egresses: [Zürich], egress-mode: dynamic, fixed-egresses: [Zürich]}
        paths:
          path: [{egress: Zürich, config: {nodes: [PE1, P1, Zürich]}}]
