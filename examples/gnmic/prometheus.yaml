# A gnmic collector that exports the status and counters of a lab to Prometheus, at
# http://127.0.0.1:9804/metrics. As root:
#
#   mrh-nos lab up examples/topologies/ring.yaml
#   gnmic --config examples/gnmic/prometheus.yaml subscribe
#
# For real nodes, give each target its HOST:PORT, and replace insecure with
# tls-ca, username and password. A read-only user will do.
insecure: true
encoding: proto

# A target's name becomes the label "source". `mrh-nos lab status` lists the sockets.
targets:
  paris: {address: "unix:///run/mrh-nos-lab/default/paris.sock"}
  brussels: {address: "unix:///run/mrh-nos-lab/default/brussels.sock"}
  cologne: {address: "unix:///run/mrh-nos-lab/default/cologne.sock"}
  frankfurt: {address: "unix:///run/mrh-nos-lab/default/frankfurt.sock"}
  strasbourg: {address: "unix:///run/mrh-nos-lab/default/strasbourg.sock"}

subscriptions:
  counters:
    mode: stream
    stream-mode: sample
    sample-interval: 10s
    paths:
      - /mrh/trees/tree/state/counters
      - /mrh/links/link/state/counters
      - /mrh/interfaces/interface/state/counters
      - /mrh/schemes/scheme/state/counters
      - /mrh/schemes/scheme/state/restarts
      - /mrh/node/state/counters
      - /mrh/node/state/cache
      - /mrh/node/drops/drop/state/packets
      - /mrh/node/drops/named-drop/state/packets
  loss:
    mode: stream
    stream-mode: sample
    sample-interval: 1s
    paths:
      - /mrh/links/link/state/loss-ppm
  # Hosts decide how many of these there are, so the processor at-most-1000 bounds them.
  flows-and-groups:
    mode: stream
    stream-mode: sample
    sample-interval: 10s
    paths:
      - /mrh/flows/flow/state/counters
      - /mrh/flows/flow/state/status
      - /mrh/interfaces/interface/membership/groups/group/state/filter-mode
  # Sampled too, since a series that is not sent again expires.
  status:
    mode: stream
    stream-mode: sample
    sample-interval: 10s
    paths:
      - /mrh/interfaces/interface/state/oper-status
      - /mrh/links/link/state/oper-status
      - /mrh/links/link/bfd/state/session-state
      - /mrh/trees/tree/state/status
      - /mrh/schemes/scheme/state/status
      - /mrh/node/state/boot-time
      - /mrh/node/state/certificate-expiry
      - /mrh/node/state/goroutines

outputs:
  prometheus:
    type: prometheus
    listen: 127.0.0.1:9804
    # A deleted tree, or a node that has stopped, disappears after three samples.
    expiration: 30s
    event-processors: [at-most-1000, fewer-labels, status-numbers]

processors:
  # Of each node, 1,000 flows and 1,000 groups. One keeps its place until it has been gone for 30 s.
  at-most-1000:
    event-starlark:
      source: |
        cache = {}

        def has_place(event):
            if event.name != "flows-and-groups":
                return True
            is_flow = "flow_group" in event.tags
            places = cache.setdefault((event.tags["source"], is_flow), {})
            key = str([event.tags.get(tag) for tag in ("flow_source", "flow_group", "flow_direction", "interface_name", "group_address")])
            if places.pop(key, None) == None and len(places) == 1000:
                if event.timestamp - oldest(places) < 30 * 1000000000:
                    return False
                places.popitem()  # the oldest
            places[key] = event.timestamp
            return True

        def oldest(places):
            for key in places:
                return places[key]

        def apply(*events):
            return [event for event in events if has_place(event)]
  fewer-labels:
    event-delete:
      tag-names: ["^subscription-name$"]
  # Prometheus stores only numbers: 0 is a fault, 1 is working, and 2 is off on purpose.
  status-numbers:
    event-strings:
      value-names: ["status$", "session-state$", "filter-mode$"]
      transforms:
        - replace: {apply-on: value, old: "^(up|active|running|include|exclude)$", new: "1"}
        - replace: {apply-on: value, old: "^(idle|disabled|admin-down)$", new: "2"}
        - replace: {apply-on: value, old: "^[a-z].*", new: "0"}
