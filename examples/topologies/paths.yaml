# Three trees in three schemes on one network. Two take paths of our choosing.
#
#              north ---- east1
#             /     \
#     studio          hub ---- east2
#             \     /     \
#              south ------ east3
#
#   mrh-nos trace examples/topologies/paths.yaml --tree news
nodes:
  - {name: studio}
  - {name: east1}
  - {name: east2}
  - {name: east3}
  - {name: north, role: transit}
  - {name: south, role: transit}
  - {name: hub, role: transit}

links:
  - {a: studio, b: north}
  - {a: studio, b: south}
  - {a: north, b: east1}
  - {a: north, b: hub}
  - {a: south, b: hub}
  - {a: south, b: east3, cost: 5}
  - {a: hub, b: east2}
  - {a: hub, b: east3}

schemes:
  # A tree that needs a longer header is split over several packets.
  - {name: rbs, header-budget: 64}

trees:
  # Best effort: the header names the egresses, and each node takes its shortest path.
  - {name: music, ingress: studio, group: 239.1.1.1, egresses: all}

  # Through the south, although the north is as near. east3 has no path of its
  # own, so it joins where its shortest path meets the tree.
  - name: news
    ingress: studio
    group: "ff3e::8000:1"
    scheme: linkno
    egresses: [east2, east3]
    paths:
      - [studio, south, hub, east2]

  # Over the costly direct link, to keep the hub free.
  - name: sport
    ingress: studio
    group: "ff3e::8000:2"
    scheme: rbs
    egresses: [east1, east3]
    paths:
      - [studio, south, east3]
